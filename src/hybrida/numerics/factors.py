"""Factors and leading directions of covariances, with gradients that survive repeated eigenvalues.

A factor is held as rows F (..., k, n), with C = F^T F. Of an eigenspace only the space is
differentiated, so the gradient is right for any result that is the same for every basis of it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from hybrida.numerics.matrices import cholesky, eigh, identity, symmetric_root, symmetrise
from hybrida.numerics.random import normal


def covariance_factor(cov: Tensor) -> Tensor:
    """A factor (..., n, n) of the semi-definite `cov`, whatever its variables' order and units."""
    var = cov.diagonal(dim1=-2, dim2=-1).unsqueeze(-2).double()
    std = var.masked_fill(var <= 0, 1).sqrt()
    return (symmetric_root(cov / std / std.mT) * std * (var > 0)).to(cov.dtype)


def leading_factor(multiply: Callable[[Tensor], Tensor], guess: Tensor, iterations: int) -> Tensor:
    """A factor (..., k, n) of the part of a covariance that lies along its k leading directions.

    `multiply` applies the covariance to float64 rows. The directions come from subspace iteration
    on the rows of `guess` (..., k, n), and the factor is Nystrom's: it never overstates a variance,
    and is exact if the rank is at most k. No eigenvector is formed, so the gradient is finite at
    repeated eigenvalues. Costs O(n k^2) an iteration.
    """
    rows = guess.double()
    # Where the rows span fewer than k directions, fixed arbitrary ones complete the basis.
    spare = normal(rows.shape[-2:], rows, torch.Generator().manual_seed(0))
    basis = spare / rows.shape[-1] ** 0.5
    for _ in range(iterations + 1):
        basis = torch.linalg.qr((rows / _size(rows) + 1e-9 * basis).mT)[0].mT
        rows = multiply(basis)
    # A shift at the level of rounding, so that a direction without variance gives a row of zeros.
    rounding = 1e-14 * _size(rows) * identity(rows.shape[-2], rows)
    factor = cholesky(symmetrise(rows @ basis.mT) + rounding)
    return torch.linalg.solve_triangular(factor, rows, upper=False).to(guess.dtype)


def _size(rows: Tensor) -> Tensor:
    norm = torch.linalg.matrix_norm(rows.detach(), keepdim=True)
    return norm.masked_fill(norm == 0, 1)


def leading_vectors(matrix: Tensor, count: int) -> Tensor:
    """The `count` eigenvectors (..., k, count) of `matrix` (..., k, k) of largest eigenvalue."""
    values, vectors = eigh(matrix.detach())
    k = values.shape[-1]
    kept = torch.arange(k, device=values.device) >= k - count
    return _attach(matrix, values, vectors, kept)[..., k - count :]


def dominant_vectors(matrix: Tensor, share: float, rounding: float) -> tuple[Tensor, Tensor]:
    """The fewest eigenvectors of `matrix` (..., k, k) that hold `share` of its trace.

    Eigenvalues below `rounding` times the largest never count. Returns the vectors (..., k, k),
    zero in the columns left out so that all problems have one shape, and which are `kept` (..., k).
    """
    values, vectors = eigh(matrix.detach())
    tail = values.clamp_min(0).cumsum(-1)
    kept = (tail > (1 - share) * tail[..., -1:]) & (values > rounding * values[..., -1:])
    return _attach(matrix, values, vectors, kept) * kept.unsqueeze(-2), kept


def _attach(matrix: Tensor, values: Tensor, vectors: Tensor, kept: Tensor) -> Tensor:
    """Give the `kept` vectors their first-order turn towards the others."""
    if not matrix.requires_grad:
        return vectors
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    across = kept.unsqueeze(-2) & ~kept.unsqueeze(-1) & (gaps > 0)
    change = vectors.mT @ (matrix - matrix.detach()) @ vectors
    return vectors + vectors @ (change * torch.where(across, 1 / gaps, 0))
