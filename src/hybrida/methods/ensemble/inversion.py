"""Analyses that never factor the observation errors: the inversions of Evensen's chapter 14.

Both project the observations on a few directions and invert the innovation covariance there, so
the errors' covariance may be singular, or known only through a sample. Observations are first
scaled to unit error variance, so that a truncation does not depend on their units.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from hybrida.core.covariance import Covariance, Whitener, diagonal_whitener
from hybrida.core.errors import InputError
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.analysis import chain
from hybrida.methods.ensemble.members import Analysis, anomalies
from hybrida.numerics.factors import dominant_vectors
from hybrida.numerics.matrices import cholesky, cholesky_log_det, identity, symmetric_root


class Unfactored(Covariance):
    """`cov`, with a whitener that divides by the standard deviations and keeps correlations."""

    def __init__(self, cov: Covariance) -> None:
        super().__init__()
        self.cov = cov

    @property
    def size(self) -> int | None:
        return self.cov.size

    def at(self, time: int) -> Covariance:
        current = self.cov.at(time)
        return self if current is self.cov else Unfactored(current)

    def rank(self, n: int) -> int:
        return self.cov.rank(n)

    def colour(self, white: Tensor) -> Tensor:
        return self.cov.colour(white)

    def diagonal(self, like: Tensor) -> Tensor:
        return self.cov.diagonal(like)

    def multiply(self, x: Tensor) -> Tensor:
        return self.cov.multiply(x)

    def whitener(self, present: Tensor, like: Tensor) -> Whitener:
        return diagonal_whitener(self.diagonal(like), present)


@dataclass(frozen=True)
class _Errors:
    """The errors' correlation: that of `cov`, or of the scaled rows of `sample` (..., k, m)."""

    observation: Observation
    cov: Covariance
    sample: Tensor | None

    def within(self, basis: Tensor) -> Tensor:
        """The covariance (..., k, k) along the rows of `basis` (..., k, m)."""
        if self.sample is not None:
            projected = self.sample @ basis.mT
            return projected.mT @ projected
        scaled = self.observation.whiten(basis)
        return self.cov.multiply(scaled) @ scaled.mT


@dataclass(frozen=True)
class Inversion:
    """The choice of directions. A subclass gives `basis`.

    Args:
        share: How much of the variance the directions that are kept must hold.
        sampled: Represent the errors by one draw for each member, not by their covariance.
    """

    share: float = 0.999
    sampled: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.share <= 1:
            raise InputError(f"share must be above 0 and at most 1, not {self.share!r}.")

    def basis(self, spread: Tensor, errors: _Errors, rounding: float) -> tuple[Tensor, Tensor]:
        """Orthonormal rows (..., k, m), zero where not `kept` (..., k)."""
        raise NotImplementedError


class PseudoInversion(Inversion):
    """Keep the leading eigenvectors of the innovation covariance. Costs O(m^3)."""

    def basis(self, spread: Tensor, errors: _Errors, rounding: float) -> tuple[Tensor, Tensor]:
        total = spread.mT @ spread + errors.within(identity(spread.shape[-1], spread))
        vectors, kept = dominant_vectors(total, self.share, rounding)
        return vectors.mT, kept


class SubspaceInversion(Inversion):
    """Keep the leading directions of the predicted anomalies.

    Costs O(m members^2), and one product of the errors' covariance with each direction. It is
    exact for independent errors, and drops the part of others that the ensemble does not span.
    """

    def basis(self, spread: Tensor, errors: _Errors, rounding: float) -> tuple[Tensor, Tensor]:
        if spread.shape[-1] <= spread.shape[-2]:
            vectors, kept = dominant_vectors(spread.mT @ spread, self.share, rounding)
            return vectors.mT, kept
        vectors, kept = dominant_vectors(spread @ spread.mT, self.share, rounding)
        rows = vectors.mT @ spread
        factor = cholesky(rows @ rows.mT + (~kept).diag_embed())
        return torch.linalg.solve_triangular(factor, rows, upper=False), kept


def projected_analysis(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    noise: Covariance,
    inversion: Inversion,
    scheme: Literal["enkf", "denkf", "etkf"],
    draws: Tensor | None = None,
) -> Analysis:
    """The analysis of `scheme`, with the innovation covariance inverted by `inversion`.

    `observation` is made with `Unfactored(noise)`. `draws` (..., members, m) from `noise` perturb
    the observations, or represent their errors. The likelihood takes the directions that were
    dropped as independent, with the errors' variance.
    """
    members, m = predicted.shape[-2:]
    scale = (members - 1) ** -0.5
    spread = observation.whiten(anomalies(predicted)).double() * scale
    departure = observation.departures(predicted.mean(-2, keepdim=True)).double()
    draws = None if draws is None else observation.whiten(draws).double()
    sample = draws * scale if draws is not None and inversion.sampled else None
    errors = _Errors(observation, noise, sample)
    rounding = max(members, m) * max(2.0**-52, torch.finfo(ensemble.dtype).eps ** 2)
    basis, kept = inversion.basis(spread, errors, rounding)

    projected = spread @ basis.mT
    factor = cholesky(projected.mT @ projected + errors.within(basis) + (~kept).diag_embed())

    def whiten(rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)

    inside = departure @ basis.mT
    white, moves = whiten(projected), whiten(inside)
    squares = (moves.square() - inside.square()).sum((-2, -1)) + departure.square().sum((-2, -1))
    if scheme == "etkf":
        moves = moves - _root_gain(white) / scale
    elif scheme == "denkf":
        moves = moves - white / (2 * scale)
    else:
        assert draws is not None
        moves = moves + whiten(draws @ basis.mT) - white / scale
    updated = ensemble + chain(moves, white.mT * scale, anomalies(ensemble))
    return Analysis(updated, observation.log_density(squares, cholesky_log_det(factor)))


def _root_gain(white: Tensor) -> Tensor:
    """G (..., members, k) such that I - G W^T is the symmetric root of I - W W^T."""
    members, k = white.shape[-2:]
    eye = identity(min(members, k), white)
    if members <= k:
        return torch.linalg.solve_ex(eye + symmetric_root(eye - white @ white.mT), white)[0]
    return torch.linalg.solve_ex(eye + symmetric_root(eye - white.mT @ white), white.mT)[0].mT
