"""The analysis steps of the ensemble filters, as pure functions.

Each takes the forecast `ensemble` (..., members, n), what its members would show the observer,
`predicted` (..., members, m), and one `Observation`. The columns of `ensemble` may be anything
that is to be updated: the state, earlier states, parameters.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.observation import Observation
from hybrida.methods.ensemble.localization import Tapers
from hybrida.methods.ensemble.members import anomalies
from hybrida.numerics.matrices import IdentityPlusGram, cholesky, cholesky_log_det, identity
from hybrida.numerics.random import Randomness, normal


class Analysis(NamedTuple):
    """The updated `ensemble` (..., members, n), and the row's Gaussian `log_likelihood` (...)."""

    ensemble: Tensor
    log_likelihood: Tensor


def enkf_analysis(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    tapers: Tapers | None = None,
    generator: Randomness = None,
) -> Analysis:
    """The stochastic EnKF: each member is drawn towards its own perturbed observations."""
    noise = anomalies(normal(predicted.shape, predicted, generator))
    departures = observation.departures(predicted) + noise * observation.present.unsqueeze(-2)
    return _apply_gain(ensemble, predicted, observation, departures, tapers)


def denkf_analysis(
    ensemble: Tensor, predicted: Tensor, observation: Observation, tapers: Tapers | None = None
) -> Analysis:
    """The deterministic EnKF of Sakov and Oke: the full gain on the mean, half on the anomalies."""
    departures = observation.departures(predicted - anomalies(predicted) / 2)
    return _apply_gain(ensemble, predicted, observation, departures, tapers)


def etkf_analysis(ensemble: Tensor, predicted: Tensor, observation: Observation) -> Analysis:
    """The symmetric square-root filter, which gives the Kalman mean and covariance exactly."""
    scale = (ensemble.shape[-2] - 1) ** -0.5
    spread = observation.whiten(anomalies(predicted)).double() * scale
    departure = observation.departures(predicted.mean(-2, keepdim=True)).double()
    precision = IdentityPlusGram(spread)
    half_weights = precision.inverse_root(departure @ spread.mT)
    weights = precision.inverse_root(half_weights).to(ensemble.dtype) * scale
    prior = anomalies(ensemble)
    mean = ensemble.mean(-2, keepdim=True) + weights @ prior
    squares = departure.square().sum((-2, -1)) - half_weights.square().sum((-2, -1))
    log_likelihood = observation.log_density(squares, precision.log_det)
    return Analysis(mean + precision.inverse_root(prior.mT).mT, log_likelihood)


def _apply_gain(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    departures: Tensor,
    tapers: Tapers | None,
) -> Analysis:
    """Move each member by the Kalman gain times its whitened row of `departures`.

    The smaller of the two Gram matrices is factored, in float64; tapers need the (m, m) one.
    """
    members, m = predicted.shape[-2:]
    scale = (members - 1) ** -0.5
    state, observed = anomalies(ensemble) * scale, anomalies(predicted).double() * scale
    departures = departures.double()
    departure = departures.mean(-2, keepdim=True)
    if tapers is None and members <= m:
        spread = observation.whiten(observed)
        factor = cholesky(identity(members, spread) + spread @ spread.mT)
        projected = spread @ departures.mT
        weights = torch.cholesky_solve(projected, factor)
        increment = weights.mT.to(state.dtype) @ state
        squares = departure.square().sum((-2, -1)) - (projected.mean(-1) * weights.mean(-1)).sum(-1)
    else:
        cross, among = state.mT.double() @ observed, observed.mT @ observed
        if tapers is not None:
            cross, among = cross * tapers.cross, among * tapers.observed
        factor = cholesky(identity(m, among) + observation.whiten(observation.whiten(among).mT))
        solved = torch.cholesky_solve(departures.mT, factor).mT
        increment = (solved @ observation.whiten(cross).mT).to(state.dtype)
        squares = (solved.mean(-2, keepdim=True) * departure).sum((-2, -1))
    log_likelihood = observation.log_density(squares, cholesky_log_det(factor))
    return Analysis(ensemble + increment, log_likelihood)
