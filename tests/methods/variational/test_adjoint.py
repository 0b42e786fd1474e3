import pytest
import torch
from torch.autograd.function import once_differentiable

import hybrida as hd

X = torch.linspace(-3, 5, 8, dtype=torch.float64)


def sine(scale):
    """A sine with its own backward, which is right if `scale` is 1 but has no derivative."""

    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

        @staticmethod
        @once_differentiable
        def backward(ctx, grad):
            return scale * grad * ctx.saved_tensors[0].cos()

    return Sine.apply


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "function",
    [hd.models.Lorenz96(8, steps=4), hd.models.Advection(8), lambda x: x.square().sum()],
    ids=["nonlinear", "linear", "cost"],
)
def test_right_models_pass(function, dtype):
    assert hd.check_adjoint(function, X.to(dtype))


@pytest.mark.parametrize("function", [sine(1.001), lambda x: x * x.detach()])
def test_wrong_adjoints_fail_both_tests(function):
    check = hd.check_adjoint(function, X)
    assert not check and check.dot_product > 1e-4
    assert check.order == pytest.approx(1, abs=0.1)


def test_a_backward_without_a_derivative_fails_the_tangent_alone():
    check = hd.check_adjoint(sine(1), X)
    assert not check and str(check).count("FAILED") == 1 and "LBFGS" in str(check)
    assert check.order == pytest.approx(2, abs=0.1)
