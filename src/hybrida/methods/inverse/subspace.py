"""The linear algebra of both methods, in the space that an ensemble spans.

With r = min(members, n) coordinates, no matrix is larger than the ensemble or its predictions.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.methods.inverse.valid_members import ValidMembers
from hybrida.numerics.matrices import cholesky, identity, symmetric_root

_NEGLIGIBLE = 1e-10
"""A direction whose spread is this small beside the largest is rounding, not information."""


class Subspace(NamedTuple):
    """An ensemble's anomalies as `coordinates` (..., members, r) times a `basis` (..., r, n).

    The basis is a square root of the sample covariance, so the prior is white in these coordinates.
    """

    coordinates: Tensor
    basis: Tensor


def has_spare_members(ensemble: Tensor) -> bool:
    """Whether `ensemble` (..., members, n) has more members than it takes to fix a linear map."""
    return ensemble.shape[-1] < ensemble.shape[-2] - 1


def subspace(ensemble: Tensor, valid: ValidMembers) -> Subspace:
    """The space that the `valid` members of `ensemble` (..., members, n) span: O(members n r)."""
    anomalies, scale = valid.anomalies(ensemble), valid.scale
    if not has_spare_members(ensemble):
        centring = valid.anomalies(identity(ensemble.shape[-2], scale))
        return Subspace(centring / scale, anomalies * scale.to(anomalies))
    # Standardised, so that parameters in small units are not mistaken for rounding.
    var = (anomalies.double() * scale).square().sum(-2, keepdim=True)
    std = var.masked_fill(var == 0, 1).sqrt()
    standard = valid.anomalies(anomalies.double()) / std
    root = symmetric_root(standard.mT @ standard * scale.square())
    coordinates = standard @ torch.linalg.pinv(root, rtol=_NEGLIGIBLE, hermitian=True)
    return Subspace(coordinates, (root * std * (var != 0)).to(ensemble.dtype))


def regression(inputs: Tensor, outputs: Tensor) -> Tensor:
    """The least slopes (..., r, m) that best map `inputs` (..., k, r) to `outputs` (..., k, m)."""
    return torch.linalg.pinv(inputs, rtol=_NEGLIGIBLE) @ outputs


def gain(slopes: Tensor) -> Tensor:
    """The Kalman gain (I + S S^T)^-1 S (..., r, m) of a white prior and white errors.

    S is `slopes` (..., r, m). Only the smaller of its two Gram matrices is formed.
    """
    r, m = slopes.shape[-2:]
    if r > m:
        return gain(slopes.mT).mT
    return torch.cholesky_solve(slopes, cholesky(identity(r, slopes) + slopes @ slopes.mT))
