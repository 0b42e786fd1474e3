"""Functions of symmetric matrices, with gradients that stay finite at repeated eigenvalues.

A matrix that cannot be factored gives NaN for its batch entry alone, so that a caller can say
which problem failed, and no step has to wait for the device.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def identity(size: int, like: Tensor) -> Tensor:
    """The identity (size, size) with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def symmetrise(matrix: Tensor) -> Tensor:
    """The symmetric part of `matrix` (..., k, k)."""
    return (matrix + matrix.mT) / 2


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """The product of `matrix` (..., j, k) and `vector` (..., k), as (..., j)."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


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


def _pull_back(vectors: Tensor, differences: Tensor, grad: Tensor) -> Tensor:
    """The Daleckii-Krein formula, given the function's divided differences (..., k, k)."""
    return vectors @ (differences * symmetrise(vectors.mT @ grad @ vectors)) @ vectors.mT


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, vectors = eigh(matrix)
        rounding = torch.finfo(values.dtype).eps * values.shape[-1] * values[..., -1:]
        roots = values.masked_fill(values <= rounding, 0).sqrt()
        ctx.save_for_backward(roots, vectors)
        return compose(vectors, roots)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        roots, vectors = ctx.saved_tensors
        sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
        return _pull_back(vectors, torch.where(sums > 0, 1 / sums, 0), grad)


class _InverseRoot(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = eigh(matrix)
        roots = values.sqrt()
        ctx.save_for_backward(roots, vectors)
        return compose(vectors, 1 / roots), values.log().sum(-1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, grad_log_det: Tensor) -> Tensor:
        roots, vectors = ctx.saved_tensors
        a, b = roots.unsqueeze(-1), roots.unsqueeze(-2)
        through_log_det = compose(vectors, grad_log_det.unsqueeze(-1) / roots.square())
        return _pull_back(vectors, -1 / (a * b * (a + b)), grad) + through_log_det


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        factor = cholesky(matrix)
        solved = torch.cholesky_solve(rows.mT, factor).mT
        ctx.save_for_backward(factor, solved)
        return solved, cholesky_log_det(factor)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, grad_log_det: Tensor) -> tuple[Tensor, Tensor]:
        factor, solved = ctx.saved_tensors
        inverse = torch.cholesky_inverse(factor)
        pulled = grad @ inverse
        return inverse * grad_log_det[..., None, None] - solved.mT @ pulled, pulled


def solve_positive(matrix: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`rows` (..., r, k) times the inverse of `matrix` (..., k, k), and its log-determinant (...).

    The gradient skips the Cholesky factor, whose own backward pass costs several solves.
    """
    return _Solve.apply(matrix, rows)


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric square root of the positive semi-definite `matrix` (..., k, k)."""
    return _Root.apply(matrix)


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric inverse square root of `matrix` (..., k, k), and its log-determinant (...)."""
    return _InverseRoot.apply(matrix)


def beside(value: Tensor, x: Tensor) -> Tensor:
    """`value` (*batch, k), as (*batch, 1, ..., 1, k) in the dtype of `x` (*batch, ..., n)."""
    extra = x.ndim - value.ndim
    return (value.reshape(*value.shape[:-1], *[1] * extra, -1) if extra else value).to(x)
