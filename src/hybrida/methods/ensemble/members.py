"""Operations on the members of an ensemble (..., members, n) that keep its mean."""

import torch
from torch import Tensor

from hybrida.numerics.matrices import identity
from hybrida.numerics.random import Randomness, normal


def anomalies(ensemble: Tensor) -> Tensor:
    """Each member's difference from the mean of `ensemble` (..., members, n)."""
    return ensemble - ensemble.mean(dim=-2, keepdim=True)


def moments(ensemble: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the unbiased variance, each (..., n), of `ensemble` (..., members, n)."""
    mean = ensemble.mean(dim=-2, keepdim=True)
    return mean.squeeze(-2), (ensemble - mean).square().sum(-2) / (ensemble.shape[-2] - 1)


def inflate(ensemble: Tensor, factor: Tensor | float) -> Tensor:
    """Widen `ensemble` (..., members, n) about its mean, multiplying its spread by `factor`."""
    return ensemble + (factor - 1) * anomalies(ensemble)


def rotate(ensemble: Tensor, generator: Randomness = None) -> Tensor:
    """Mix the members of `ensemble` (..., members, n) at random, keeping mean and covariance.

    The rotation is uniform among those that leave the vector of ones alone. Costs O(members^3).
    """
    *batch, members, _ = ensemble.shape
    q, r = torch.linalg.qr(normal((*batch, members - 1, members - 1), ensemble, generator))
    rotation = q * r.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    # The columns of a Householder reflection, less the first, span the zero-sum vectors.
    axis = identity(members, ensemble)[0] + members**-0.5
    basis = (identity(members, ensemble) - torch.outer(axis, axis) / axis[0])[:, 1:]
    return ensemble.mean(dim=-2, keepdim=True) + basis @ rotation @ basis.mT @ anomalies(ensemble)
