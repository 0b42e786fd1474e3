"""Generated code against torch itself, operator by operator; and the cache of that code."""

import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn import functional

from hybrida.numerics.derivatives import Linearisation, value_and_jacobian
from hybrida.numerics.integrators import integrate
from hybrida.numerics.native import CannotCompile, Loop, cache

pytestmark = pytest.mark.skipif(not cache.has_compiler(), reason="needs a C compiler")


def filled_in(x):
    out = torch.zeros(3, dtype=x.dtype)
    out[0], out[1:] = x[1] * x[2], x[:2].exp()
    out[2] *= x[0]
    out[out < 0] = 0.1
    return out.add_(x, alpha=0.3)


def square(x):
    return torch.eye(3).double() + x[:, None] * x.flip(0)


def positive(x):
    return square(x) @ square(x).T


def smooth(x):
    names = "exp expm1 sin cos tan atan sinh cosh tanh asinh erf sigmoid abs neg square sign"
    parts = [getattr(x, name)() for name in names.split()]
    names = "log log1p log2 log10 sqrt rsqrt reciprocal asin acos"
    parts += [getattr(x.sigmoid(), name)() for name in names.split()]
    return [*parts, x**3, x.abs() ** 1.7, 2**x, x.exp() ** x, x.atan2(x.roll(1)), 1 - x, 3 / x]


def kinked(x):
    tied = x.where(x > 0, 0)
    parts = [tied.relu(), tied.clamp(0, 0.5), tied.maximum(tied.roll(1)), tied.amin(), x.amax()]
    parts += [x.floor(), x.ceil(), x.round(), x % 0.7, x.fmod(0.7), x.long() * x, x.minimum(-x)]
    return [*parts, x * ((x > 0) & ~(x >= 1) | (x == 0)), (x < 0).any(), x.log().nan_to_num() > 0]


def activations(x):
    names = "softplus elu selu silu gelu mish leaky_relu hardtanh softsign logsigmoid"
    parts = [getattr(functional, name)(x) for name in names.split()]
    return [*parts, x.softmax(0), x.logsumexp(0), functional.layer_norm(x, (3,)), x.var(), x.norm()]


def moves(x):
    picks, matrix = torch.tensor([2, 0, 2]), square(x)
    parts = [x[picks], x.index_add(0, picks, x * x), x.gather(0, picks), x.repeat(2), x.diff()]
    parts += [functional.pad(x, (1, 2), value=0.3), functional.pad(x[None], (1, 1), "circular")]
    parts += [matrix.tril(), matrix.T.reshape(-1), matrix.trace(), x.diag(), x.cumsum(0), x.prod()]
    return [*parts, filled_in(x), x.detach() * x, torch.einsum("ij,j,i", matrix, x, x), x.max()]


def matrices(x):
    factor, column = torch.linalg.cholesky(positive(x)), x[:, None]
    parts = [factor, torch.cholesky_solve(column, factor), torch.linalg.solve(square(x), x)]
    parts += [*torch.linalg.qr(square(x)[:, :2]), square(x).inverse()]
    return [*parts, torch.linalg.eigvalsh(positive(x).detach())]


def exponential(x):
    return [torch.matrix_exp(scale * x[:2, None] * x[1:]) for scale in (0.1, 3)]


def convolutions(x):
    kernel = torch.stack([x, x * x]).view(2, 1, 3)
    line = functional.conv1d(x.repeat(2).view(1, 1, 6), kernel, x[:2], padding=1, stride=2)
    image = square(x).expand(1, 2, 3, 3)
    return [line, functional.conv2d(image, x[1:].view(2, 1, 1, 1).expand(2, 1, 2, 2), groups=2)]


def looked_up(x):
    table, place = torch.arange(12.0).double().view(4, 3) * x, (x.abs() * 9).long() % 4
    return [table[place], table[:, place % 3 - 1], table.index_select(0, place)]


def network(x):
    weights = torch.arange(1600.0).double().sin().view(40, 40) * x[0]
    hidden = (weights[:, :3] @ x * torch.logspace(-9, 3, 40)).tanh()
    return [hidden, (weights @ hidden).tanh() - weights.T @ hidden]


def derivatives(x):
    def function(z):
        return z.tanh() * z.roll(1, -1) + x.detach()

    def steps(z):
        return integrate("midpoint", function, z, 0.1, 2)

    return [*value_and_jacobian(steps, x, 3), Linearisation(steps, x, True).adjoint(x)]


def integration(x):
    return value_and_jacobian(lambda z: integrate("rk4", lambda z: z.sin() * x, z, 0.1, 3), x, 3)


KINDS = [smooth, kinked, activations, moves, matrices, convolutions, looked_up, derivatives]
KINDS += [network, integration]


@pytest.mark.parametrize("lanes", [1, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [*KINDS, pytest.param(exponential, marks=pytest.mark.slow)])
def test_operators_have_torchs_values_and_gradients(kind, lanes):
    def function(x):
        return torch.cat([part.double().flatten() for part in kind(x)])

    def step(carry, row):
        return carry, {"y": function(row["x"][0])[None]}

    generator, idle = torch.Generator().manual_seed(0), {"idle": torch.zeros(lanes, 1)}
    rows = torch.randn(lanes, 6, 3, generator=generator, dtype=torch.float64).requires_grad_()
    found = Loop(step, idle, {"x": rows[:, 0]}, axes=1)(idle, {"x": rows})[1]["y"]
    results = [found.flatten(0, 1), torch.stack([function(x) for x in rows.flatten(0, 1)])]
    weights = torch.randn(results[0].shape, generator=generator, dtype=torch.float64)
    found, expected = ((y, *torch.autograd.grad(y, rows, weights)) for y in results)
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("backwards", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_derivatives_of_two_orders_agree_with_finite_differences(backwards):
    def run(x, rows, own, shared):
        def step(carry, row):
            x = (carry["x"] * row["own"]).sin() + shared.exp() * row["u"] * carry["x"].flip(-1)
            return {"x": x}, {"y": x.prod(-1)}

        loop = Loop(step, {"x": x}, {"u": rows[:, 0]}, {"own": own}, axes=1)
        last, series = loop({"x": x}, {"u": rows}, {"own": own}, backwards=backwards)
        return torch.cat([last["x"], series["y"]], -1)

    torch.manual_seed(0)
    shapes = (5, 2), (5, 3, 1), (5, 2), (2,)
    inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = torch.zeros(())

    def forward(self, x):
        return x + self.calls.add_(1)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (Counting(), "changes itself"),
        (lambda x: x + torch.randn(2), "random"),
        (lambda x: torch.from_numpy(x.detach().numpy() ** 2), "leaves torch"),
        (lambda x: torch.fft.ifft(torch.fft.fft(x)).real, "real numbers"),
        (lambda x: x.sort().values, "no native code for .*sort"),
        (lambda x: x[x > 0], "mask"),
        (lambda x: x + (x * torch.arange(50_000.0)[:, None]).sin().sum(0), "too large"),
    ],
)
def test_what_scalar_code_cannot_do_is_refused_by_name(function, reason):
    with pytest.raises(CannotCompile, match=reason):
        Loop(lambda carry, row: ({"x": function(carry["x"])}, {}), {"x": torch.ones(2)}, {})


def answer(description, value):
    return cache.library(description, lambda: f"int answer(void) {{ return {value}; }}").answer()


def test_code_is_kept_by_description_and_compiler_and_rebuilt_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBRIDA_CACHE", str(tmp_path))
    assert answer("a", 1) == 1
    (path,) = (tmp_path / "native").iterdir()
    content = path.read_bytes()
    path.unlink()
    path.write_bytes(content[: len(content) // 2])
    assert [answer("a", 2), answer("a", 3), answer("b", 4)] == [2, 2, 4]
    monkeypatch.setenv("CC", "cc -DOTHER")
    assert answer("a", 5) == 5


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "native").mkdir()
    (tmp_path / "native").chmod(0o777)
    monkeypatch.setenv("HYBRIDA_CACHE", str(tmp_path))
    assert answer("shared", 1) == 1
    assert not list((tmp_path / "native").iterdir())


def test_a_failing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc --no-such-option")
    with pytest.raises(CannotCompile, match=r"C compiler .* failed"):
        answer("failing", 1)


@pytest.mark.slow
def test_processes_that_compile_at_once_leave_one_library(tmp_path):
    code = (
        "import torch, hybrida as hd; model, x = hd.models.Lorenz63(), torch.ones(3).double();"
        "torch.testing.assert_close(*(hd.rollout(model, x, 9, compile=c) for c in (True, False)))"
    )
    settings = os.environ | {"HYBRIDA_CACHE": str(tmp_path), "PYTHONWARNINGS": "error::UserWarning"}
    processes = [subprocess.Popen([sys.executable, "-c", code], env=settings) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert len(list((tmp_path / "native").iterdir())) == 1
