"""Turning weighted particles into equally weighted ones, and keeping them apart afterwards."""

import math

import torch
from torch import Tensor

from hybrida.numerics.factors import covariance_factor
from hybrida.numerics.random import Randomness, normal, uniform

_LARGEST_LEAD = 10.0
_WIDEST = 10.0


def systematic(weights: Tensor, generator: Randomness = None) -> Tensor:
    """Sorted parents (..., members), read off the cumulated `weights` by one randomly set comb.

    Each particle gets its expected number of copies, rounded up or down.
    """
    members, weights = weights.shape[-1], weights.double()
    offset = uniform((*weights.shape[:-1], 1), weights, generator)
    teeth = (torch.arange(members, device=weights.device) + offset) / members
    return _look_up(weights, teeth)


def residual(weights: Tensor, generator: Randomness = None) -> Tensor:
    """Sorted parents (..., members): the whole part of each share, and the rest drawn at random."""
    members = weights.shape[-1]
    shares = members * weights.double()
    whole = shares.floor()
    slots = torch.arange(members, device=weights.device).to(shares).expand_as(shares)
    certain = _look_up(whole, slots)
    rest = shares - whole
    drawn = _look_up(rest, uniform(rest.shape, rest, generator) * rest.sum(-1, keepdim=True))
    return torch.where(slots < whole.sum(-1, keepdim=True), certain, drawn).sort().values


def _look_up(masses: Tensor, positions: Tensor) -> Tensor:
    index = torch.searchsorted(masses.cumsum(-1), positions.contiguous(), right=True)
    return index.clamp_max(masses.shape[-1] - 1)


RESAMPLERS = {"systematic": systematic, "residual": residual}


def kernel_noise(ensemble: Tensor, log_weights: Tensor, generator: Randomness = None) -> Tensor:
    """Draws (..., members, n) from the Gaussian kernel of a density estimate of the particles.

    Its covariance is theirs, times the square of Scott's bandwidth members^(-1 / (n + 4)).
    Costs O(members n min(members, n)).
    """
    members, n = ensemble.shape[-2:]
    # As one particle takes all the weight, the unbiased covariance tends to a limit that is not
    # zero. Capping that particle's lead reaches the limit without computing 0 / 0.
    runner_up = log_weights.topk(2).values[..., 1:]
    weights = torch.minimum(log_weights, runner_up + _LARGEST_LEAD).unsqueeze(-1)
    weights = weights.log_softmax(-2)
    shares = weights.exp()
    unbiased = (shares * (1 - shares)).sum(-2, keepdim=True).rsqrt()
    modes = (ensemble - shares.mT @ ensemble) * (weights / 2).exp() * unbiased
    if n < members:
        modes = covariance_factor(modes)
    white = normal((*ensemble.shape[:-1], modes.shape[-2]), ensemble, generator)
    return members ** (-1 / (n + 4)) * white @ modes


def heavy_tails(noise: Tensor, generator: Randomness = None) -> Tensor:
    """Give each row of `noise` (..., members, n) a random length, keeping the covariance.

    Most rows shrink, and a few reach far enough to find a truth that has slipped out of the cloud.
    The lengths follow Pareto's law of index 2, capped so that no particle blows up the model.
    """
    rarity = uniform((*noise.shape[:-1], 1), noise, generator).clamp_min(_WIDEST**-2)
    return noise * (rarity * (1 + 2 * math.log(_WIDEST))).rsqrt()
