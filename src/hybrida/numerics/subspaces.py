"""The leading eigenspace of a symmetric matrix, with a gradient that survives repeated eigenvalues.

Only the space is differentiated, not the choice of basis within it. The gradient is therefore
right for any result that is the same for every orthonormal basis of that space.
"""

import torch
from torch import Tensor

from hybrida.numerics.matrices import eigh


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
