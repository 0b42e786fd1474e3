import pytest
import torch
from torch.autograd.functional import hessian
from torch.testing import assert_close

from hybrida.numerics.chebyshev import applied_series
from hybrida.numerics.factors import (
    covariance_root,
    leading_vectors,
    symmetric_factor,
    triangularise,
)
from hybrida.numerics.matrices import inverse_root, solve_positive, symmetric_root

X, A, B = torch.randn(3, 6, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
EYE, ZERO = torch.eye(4).double(), torch.zeros(2).double()


def gram(rows):
    return rows.mT @ rows


def derivatives(function):
    """The value, gradient and Hessian at zero, by autograd and by `torch.func`."""
    gradient = torch.autograd.functional.jacobian(function, ZERO)
    yield function(ZERO), gradient, hessian(function, ZERO)
    value = torch.vmap(function)(ZERO[None])[0]
    yield value, torch.func.grad(function)(ZERO), torch.func.hessian(function)(ZERO)


@pytest.mark.parametrize("copies", [(), (100,)], ids=["one", "many"])
@pytest.mark.parametrize("leading", [0, 2])
@pytest.mark.parametrize("case", ["regular", "zero column", "few rows"])
def test_triangularise_conditions_as_dense_algebra_does(case, leading, copies):
    start = {"regular": X, "zero column": X * (1 - EYE[2]), "few rows": X[:3]}[case]

    def rows(t):
        return (start + (t[0] * A + t[1] * B)[: len(start)]).expand(*copies, -1, -1)

    def ours(t):
        factor = triangularise(rows(t), leading)
        log_det = 2 * factor.diagonal(0, -2, -1)[..., :leading].log().sum()
        return gram(factor[..., leading:, leading:]).sin().sum() + log_det

    def dense(t):
        cov = gram(rows(t))
        seen, cross = cov[..., :leading, :leading], cov[..., :leading, leading:]
        left = cov[..., leading:, leading:] - cross.mT @ seen.inverse() @ cross
        return left.sin().sum() + seen.logdet().sum()

    for found in derivatives(ours):
        assert_close(found, next(derivatives(dense)))


FUNCTIONS = {
    "root": lambda rows: symmetric_root(gram(rows)),
    "factor": symmetric_factor,
    "triangle": lambda rows: covariance_root(gram(rows)),
    "inverse root": lambda rows: sum(inverse_root(gram(rows))),
    "solve": lambda rows: sum(solve_positive(gram(rows), rows)),
    "subspace": lambda rows: gram(leading_vectors(gram(rows) + EYE[0].diag(), 1).mT),
}


@pytest.mark.parametrize("start", [X, torch.eye(6, 4).double()], ids=["any", "repeated"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_match_finite_differences(name, start):
    def function(t):
        return (FUNCTIONS[name](start + t[0] * A + t[1] * B) * A[0]).sin().sum()

    steps = 1e-5 * torch.eye(2).double()
    slope = torch.stack([function(h) - function(-h) for h in steps]) / 2e-5
    bends = [[function(h + k) - function(h - k) for k in steps] for h in (*steps, *-steps)]
    bend = torch.tensor(bends)[:2] - torch.tensor(bends)[2:]
    for found in derivatives(function):
        assert_close(found, (function(ZERO), slope, bend / 4e-10), atol=1e-4, rtol=1e-4)


def test_the_series_has_second_derivatives():
    def function(factor, rows):
        return applied_series(gram(factor) / 30, rows, 1.0, 1e-12)

    assert torch.autograd.gradgradcheck(function, [x[:2].clone().requires_grad_() for x in (X, A)])
