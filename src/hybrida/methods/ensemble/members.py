"""Operations on the members of an ensemble (..., members, n) that keep its mean."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.numerics.random import Randomness, normal
from hybrida.numerics.samples import moments


class Analysis(NamedTuple):
    """The updated `ensemble` (..., members, n), and the row's `log_likelihood` (...) if wanted."""

    ensemble: Tensor
    log_likelihood: Tensor | None


def anomalies(ensemble: Tensor) -> Tensor:
    """Each member's difference from the mean of `ensemble` (..., members, n)."""
    return ensemble - ensemble.mean(dim=-2, keepdim=True)


def deviation(ensemble: Tensor) -> Tensor:
    """The standard deviation (..., 1, n); 1 where there is no spread, so that it can divide."""
    var = moments(ensemble)[1].unsqueeze(-2)
    return var.masked_fill(var == 0, 1).sqrt()


def inflate(ensemble: Tensor, factor: Tensor | float) -> Tensor:
    """Widen `ensemble` (..., members, n) about its mean, multiplying its spread by `factor`."""
    weight = factor.type_as(ensemble) if isinstance(factor, Tensor) else factor
    return torch.lerp(ensemble.mean(dim=-2, keepdim=True), ensemble, weight)


def random_frame(members: int, size: int, like: Tensor, generator: Randomness = None) -> Tensor:
    """Orthonormal columns (..., members, size) that each sum to zero, drawn uniformly.

    `like` (..., any, any) gives the batch shape, dtype and device; `size` is below `members`.
    """
    q, r = torch.linalg.qr(anomalies(normal((*like.shape[:-2], members, size), like, generator)))
    return q * r.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)


def rotate(ensemble: Tensor, generator: Randomness = None) -> Tensor:
    """Mix the members of `ensemble` (..., members, n) at random, keeping mean and covariance.

    The rotation is uniform among those that leave the vector of ones alone. Costs O(members^3).
    """
    members = ensemble.shape[-2]
    mean = ensemble.mean(dim=-2, keepdim=True)
    first, others = (ensemble - mean).split([1, members - 1], dim=-2)
    # A Householder reflection leaves members - 1 rows with the anomalies' own Gram matrix.
    rows = others.add(first, alpha=-1 / (1 + members**0.5))
    # Centred again, because a nearly singular draw leaves rounding error in the frame's sums.
    return mean + anomalies(random_frame(members, members - 1, ensemble, generator)) @ rows
