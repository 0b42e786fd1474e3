"""Whether an estimate's uncertainty is honest, judged against a truth that may have gaps (NaN)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.arrays import takes_arrays
from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import Estimate
from hybrida.numerics.random import Randomness, uniform


class SpreadError(NamedTuple):
    """The RMS `spread` and RMS `error` (...). They are equal for a calibrated estimate."""

    spread: Tensor
    error: Tensor

    @property
    def ratio(self) -> Tensor:
        """Spread over error: below 1 the estimate is overconfident."""
        return self.spread / self.error


@takes_arrays
def crps_gaussian(mean: Tensor, var: Tensor, truth: Tensor) -> Tensor:
    """The continuous ranked probability score of N(`mean`, `var`), entry by entry.

    It is NaN where `truth` is, with a finite gradient; and the absolute error where `var` is zero.
    """
    missing, certain = truth.isnan(), var == 0
    error = truth.masked_fill(missing, 0) - mean
    std = var.masked_fill(certain, 1).sqrt()
    z = error / std
    bell = torch.exp(-z.square() / 2)
    score = error * torch.erf(z / 2**0.5) + std * (2**0.5 * bell - 1) / math.sqrt(math.pi)
    return torch.where(certain, error.abs(), score).masked_fill(missing, torch.nan)


@takes_arrays
def crps_ensemble(
    ensemble: Tensor, truth: Tensor, weights: Tensor | None = None, fair: bool = False
) -> Tensor:
    """The same score (..., n) of `ensemble` (..., members, n), in O(members log members).

    `weights` (..., members) sum to one. With `fair`, it is the unbiased estimate of the score of
    the distribution from which the members were drawn, and so does not favour large ensembles.
    """
    missing = truth.isnan()
    errors, order = (ensemble - truth.masked_fill(missing, 0).unsqueeze(-2)).sort(dim=-2)
    shares = _shares(ensemble, weights).expand_as(errors).gather(-2, order)
    # In sorted order, the mean distance between two members is a single sum.
    half_distance = (shares * (2 * shares.cumsum(-2) - shares - 1) * errors).sum(-2)
    if fair:
        half_distance = half_distance / (1 - shares.square().sum(-2))
    return ((shares * errors.abs()).sum(-2) - half_distance).masked_fill(missing, torch.nan)


@takes_arrays
def crps(estimate: Estimate, truth: Tensor, burn_in: int = 0) -> Tensor:
    """The mean score (...) after `burn_in` rows: of the members if kept, else of a Gaussian."""
    _check_truth(estimate, truth, burn_in)
    if estimate.ensemble is None:
        scores = crps_gaussian(estimate.mean, _variance(estimate), truth)
    else:
        scores = crps_ensemble(estimate.ensemble, truth, estimate.weights)
    return _mean_where_known(scores, truth, burn_in)


@takes_arrays
def spread_error(estimate: Estimate, truth: Tensor, burn_in: int = 0) -> SpreadError:
    """Roots of the mean variance and mean square error, where `truth` (..., T, n) is known."""
    _check_truth(estimate, truth, burn_in)
    squares = _variance(estimate), (estimate.mean - truth.nan_to_num()).square()
    return SpreadError(*(_mean_where_known(each, truth, burn_in).sqrt() for each in squares))


@takes_arrays
def rank_histogram(
    estimate: Estimate,
    truth: Tensor,
    burn_in: int = 0,
    bins: int | None = None,
    generator: Randomness = None,
) -> Tensor:
    """The share (..., bins) of true values in each equally likely slice of the estimate.

    Flat means calibrated, a U too narrow, a dome too wide. Kept members give members + 1 bins by
    default, with ties broken at random; weighted members, or a mean and variance, give 10.
    """
    _check_truth(estimate, truth, burn_in)
    ensemble, usual = estimate.ensemble, 10
    if ensemble is None:
        z = (truth - estimate.mean) / _variance(estimate).sqrt()
        level = torch.special.ndtr(z).nan_to_num(0.5)
    else:
        shares = _shares(ensemble, estimate.weights).double()
        below = (shares * (ensemble < truth.unsqueeze(-2))).sum(-2)
        tied = (shares * (ensemble == truth.unsqueeze(-2))).sum(-2)
        # The truth counts as one more member, which keeps any number of bins equally likely.
        members = ensemble.shape[-2]
        draw = uniform(below.shape, below, generator)
        level = (members * below + draw * (1 + members * tied)) / (members + 1)
        usual = members + 1 if estimate.weights is None else usual
    bins = usual if bins is None else check_count("bins", bins)
    index = (level * bins).long().clamp(0, bins - 1)[..., burn_in:, :].flatten(-2)
    known = (~truth.isnan()).expand_as(level)[..., burn_in:, :].flatten(-2).double()
    counts = known.new_zeros(*known.shape[:-1], bins).scatter_add(-1, index, known)
    return (counts / counts.sum(-1, keepdim=True)).to(estimate.mean.dtype)


def effective_sample_size(estimate: Estimate | Tensor) -> Tensor:
    """How many equal members (..., T) the weights (..., T, members) of an estimate are worth."""
    weights = estimate.weights if isinstance(estimate, Estimate) else estimate
    if weights is None:
        raise InputError("This estimate has no weights: only a ParticleFilter weights its members.")
    return weights.sum(-1).square() / weights.square().sum(-1)


def check_burn_in(burn_in: int, rows: int) -> None:
    """Refuse a `burn_in` that leaves none of `rows`."""
    if check_count("burn_in", burn_in, least=0) >= rows:
        raise InputError(f"burn_in={burn_in} leaves none of the {rows} rows to score.")


def _shares(ensemble: Tensor, weights: Tensor | None) -> Tensor:
    members = ensemble.shape[-2]
    return ensemble.new_full((members, 1), 1 / members) if weights is None else weights[..., None]


def _variance(estimate: Estimate) -> Tensor:
    if estimate.var is None:
        raise InputError("This method gives no variance: use a Kalman, ensemble or particle one.")
    return estimate.var


def _check_truth(estimate: Estimate, truth: Tensor, burn_in: int) -> None:
    if truth.shape[-2:] != estimate.mean.shape[-2:]:
        shapes = f"{tuple(truth.shape)}, but the estimate {tuple(estimate.mean.shape)}"
        raise InputError(f"truth has shape {shapes}. Mark what is not known with NaN.")
    check_burn_in(burn_in, truth.shape[-2])


def _mean_where_known(values: Tensor, truth: Tensor, burn_in: int) -> Tensor:
    # Not nanmean, which would also hide a NaN of the estimate's own.
    known = ~truth[..., burn_in:, :].isnan()
    return torch.where(known, values[..., burn_in:, :], 0).sum((-2, -1)) / known.sum((-2, -1))
