"""Factors of covariances, held as rows F (..., k, n) with C = F^T F."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybrida.numerics.matrices import cholesky, identity, symmetric_root, symmetrise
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
