"""Functions of symmetric matrices, with gradients that stay finite at repeated eigenvalues.

A matrix that cannot be factored gives NaN for its batch entry alone, so that a caller can say
which problem failed, and no step has to wait for the device.
"""

from typing import Any

import torch
from torch import Tensor

from hybrida.numerics.transforms import (
    constant,
    differentiable_backward,
    traced,
    tracked,
    transformed,
    variation,
)


def identity(size: int, like: Tensor) -> Tensor:
    """The identity (size, size) with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def symmetrise(matrix: Tensor) -> Tensor:
    """The symmetric part of `matrix` (..., k, k)."""
    return (matrix + matrix.mT) / 2


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """The product of `matrix` (..., j, k) and `vector` (..., k), as (..., j)."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def beside(value: Tensor, x: Tensor) -> Tensor:
    """`value` (*batch, k), as (*batch, 1, ..., 1, k) in the dtype of `x` (*batch, ..., n)."""
    extra = x.ndim - value.ndim
    return (value.reshape(*value.shape[:-1], *[1] * extra, -1) if extra else value).to(x)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor of `matrix` (..., k, k); NaN where it is not positive."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failed[..., None, None] != 0, torch.nan)


def cholesky_log_det(factor: Tensor) -> Tensor:
    """The log-determinant (...) of the matrix whose Cholesky factor is `factor` (..., k, k)."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., k) and vectors (..., k, k); NaN values where `matrix` is not finite."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    return values + 0 * matrix.detach().sum((-2, -1)).unsqueeze(-1), vectors


def compose(vectors: Tensor, values: Tensor) -> Tensor:
    """The matrix (..., k, k) with these eigenvectors and eigenvalues."""
    return (vectors * values.unsqueeze(-2)) @ vectors.mT


def root_change(roots: Tensor, change: Tensor) -> Tensor:
    """The Y for which (diag(`roots`) + Y)^2 = diag(`roots`)^2 + `change`, a `variation`.

    Each pass makes one more derivative exact, up to the third. Two zero `roots` have none.
    """
    sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
    weights = (sums > 0) / sums.masked_fill(sums == 0, 1)
    result = change * weights
    for _ in range(0 if traced() else 2):
        result = (change - result @ result) * weights
    return result


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of the positive semi-definite `matrix` (..., k, k)."""
    values, vectors = eigh(constant(matrix))
    rounding = torch.finfo(values.dtype).eps * values.shape[-1] * values[..., -1:]
    roots = values.masked_fill(values <= rounding, 0).sqrt()
    if not tracked(matrix):
        return compose(vectors, roots)
    change = root_change(roots, symmetrise(vectors.mT @ variation(matrix) @ vectors))
    return vectors @ (roots.diag_embed() + change) @ vectors.mT


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric inverse square root of `matrix` (..., k, k), and its log-determinant (...)."""
    if not transformed():
        return _InverseRoot.apply(matrix)
    values, vectors = eigh(constant(matrix))
    roots, log_det = values.sqrt(), values.log().sum(-1)
    change = root_change(roots, symmetrise(vectors.mT @ variation(matrix) @ vectors))
    # The series of (I - E)^-1 and of log det (I - E), as far as `root_change` is exact.
    power = step = -change / roots.unsqueeze(-1)
    inverse = identity(matrix.shape[-1], matrix)
    for order in (1,) if traced() else (1, 2, 3):
        power = power @ step if order > 1 else power
        inverse, log_det = inverse + power, log_det - 2 / order * power.diagonal(0, -2, -1).sum(-1)
    return vectors @ (inverse / roots.unsqueeze(-2)) @ vectors.mT, log_det


class _InverseRoot(torch.autograd.Function):
    """Its backward pass is the formula of Daleckii and Krein."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = eigh(matrix)
        roots = values.sqrt()
        ctx.save_for_backward(matrix, roots, vectors)
        return compose(vectors, 1 / roots), values.log().sum(-1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_log_det: Tensor) -> Tensor:
        matrix, roots, vectors = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_backward(inverse_root, [matrix], (grad, grad_log_det))[0]
        a, b = roots.unsqueeze(-1), roots.unsqueeze(-2)
        inner = symmetrise(vectors.mT @ grad @ vectors) / -(a * b * (a + b))
        inner = inner + (grad_log_det.unsqueeze(-1) / roots.square()).diag_embed()
        return vectors @ inner @ vectors.mT


def solve_positive(matrix: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`rows` (..., r, k) times the inverse of `matrix` (..., k, k), and its log-determinant."""
    if not transformed():
        return _Solve.apply(matrix, rows)
    factor = cholesky(symmetrise(matrix))
    return torch.cholesky_solve(rows.mT, factor).mT, cholesky_log_det(factor)


class _Solve(torch.autograd.Function):
    """Its backward pass skips the Cholesky factor, whose own costs several solves."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        factor = cholesky(matrix)
        solved = torch.cholesky_solve(rows.mT, factor).mT
        ctx.save_for_backward(matrix, rows, factor, solved)
        return solved, cholesky_log_det(factor)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_log_det: Tensor) -> tuple[Tensor, ...]:
        matrix, rows, factor, solved = ctx.saved_tensors
        if torch.is_grad_enabled():
            return differentiable_backward(solve_positive, [matrix, rows], (grad, grad_log_det))
        inverse = torch.cholesky_inverse(factor)
        pulled = grad @ inverse
        return inverse * grad_log_det[..., None, None] - solved.mT @ pulled, pulled
