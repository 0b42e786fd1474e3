"""The analysis steps of the ensemble filters, as pure functions.

Each takes the forecast `ensemble` (..., members, n), what its members would show the observer,
`predicted` (..., members, m), and one `Observation`. The columns of `ensemble` may be anything
that is to be updated: the state, earlier states, parameters. Under localisation they are whole
states side by side.
"""

import torch
from torch import Tensor

from hybrida.core.observation import Observation
from hybrida.methods.ensemble.domains import Domains
from hybrida.methods.ensemble.local import local_increments
from hybrida.methods.ensemble.localization import Tapers
from hybrida.methods.ensemble.members import Analysis, anomalies
from hybrida.numerics.gram import IdentityPlusGram, least_cost
from hybrida.numerics.matrices import identity, solve_positive
from hybrida.numerics.random import Randomness, normal
from hybrida.numerics.samples import centred
from hybrida.numerics.transforms import readable


def enkf_analysis(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    tapers: Tapers | Domains | None = None,
    generator: Randomness = None,
    *,
    perturbations: Tensor | None = None,
) -> Analysis:
    """The stochastic EnKF: each member is drawn towards its own perturbed observations.

    `perturbations` (..., members, m) have unit variance. By default they are drawn and centred.
    """
    if perturbations is None:
        perturbations = anomalies(normal(predicted.shape, predicted, generator))
    departures = observation.departures(predicted)
    perturbed = departures + perturbations * observation.present.unsqueeze(-2)
    increment, log_likelihood = increments(ensemble, predicted, observation, perturbed, tapers)
    return Analysis(ensemble + increment, log_likelihood)


def denkf_analysis(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    tapers: Tapers | Domains | None = None,
) -> Analysis:
    """The deterministic EnKF of Sakov and Oke: the full gain on the mean, half on the anomalies."""
    departures = observation.departures(predicted - anomalies(predicted) / 2)
    increment, log_likelihood = increments(ensemble, predicted, observation, departures, tapers)
    return Analysis(ensemble + increment, log_likelihood)


def etkf_analysis(
    ensemble: Tensor, predicted: Tensor, observation: Observation, likelihood: bool = True
) -> Analysis:
    """The symmetric square-root filter, which gives the Kalman mean and covariance exactly."""
    scale = (ensemble.shape[-2] - 1) ** -0.5
    mean, prior = centred(ensemble)
    centre, observed = (mean, prior) if predicted is ensemble else centred(predicted)
    spread = observation.whiten(observed).double() * scale
    departure = observation.departures(centre).double()
    precision = IdentityPlusGram.of(spread, likelihood)
    weights = precision.inverse_root(precision.inverse_root(departure @ spread.mT))
    updated = precision.transform(weights, prior, scale).add_(mean)
    if not likelihood:
        return Analysis(updated, None)
    squares = least_cost(weights, spread, departure)
    return Analysis(updated, observation.log_density(squares, precision.log_det))


def serial_analysis(
    ensemble: Tensor, predicted: Tensor, observation: Observation, tapers: Tapers | None = None
) -> Analysis:
    """The square-root filter of Whitaker and Hamill, which takes one observation at a time.

    It factors no matrix, and costs m steps of O(members (n + m)). The whitened predictions are
    updated along with the state, so the operator is applied only once.
    """
    members, m = predicted.shape[-2:]
    # Measured from the observed values, so that the mean of column j is minus its innovation.
    joint = torch.cat([-observation.departures(predicted), ensemble], dim=-1).double()
    mean = joint.mean(-2, keepdim=True)
    root = (joint - mean) * (members - 1) ** -0.5
    if tapers is not None:
        weights = torch.cat([tapers.observed, tapers.for_columns(ensemble.shape[-1])]).unbind(-1)
    misfits, totals = [], []
    for j in range(m):
        own, misfit = root[..., j : j + 1], mean[..., j : j + 1]
        cov = own.mT @ root
        total = 1 + cov[..., j : j + 1]
        gain = cov / total if tapers is None else cov * weights[j] / total
        mean = mean.addcmul(misfit, gain, value=-1)
        root = root.addcmul(own / (1 + total.rsqrt()), gain, value=-1)
        misfits.append(misfit.clone())  # a view would keep every step's mean in memory
        totals.append(total)
    misfit, total = torch.cat(misfits, -1), torch.cat(totals, -1)
    log_likelihood = observation.log_density((misfit.square() / total + total.log()).sum((-2, -1)))
    updated = mean.add(root, alpha=(members - 1) ** 0.5)[..., m:]
    return Analysis(updated.to(ensemble.dtype), log_likelihood)


def increments(
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
    departures: Tensor,
    tapers: Tapers | Domains | None,
) -> tuple[Tensor, Tensor | None]:
    """The Kalman gain times each whitened row of `departures` (..., r, m), as (..., r, n).

    Also the log-likelihood of their mean. The smaller of the two Gram matrices is factored, in
    float64; tapers need the (m, m) one.
    """
    if isinstance(tapers, Domains):
        return local_increments(ensemble, predicted, observation, departures, tapers)
    members, m = predicted.shape[-2:]
    scale = (members - 1) ** -0.5
    state = anomalies(ensemble)
    observed = state if predicted is ensemble else anomalies(predicted)
    observed, departures = observed.double() * scale, departures.double()
    if tapers is not None:
        weights = tapers.for_columns(state.shape[-1]).mT, tapers.observed
        cross, among, departures = _tapered(state, observed, departures, observation, *weights)
        solved, log_det = solve_positive(identity(among.shape[-1], among) + among, departures)
        squares = torch.linalg.vecdot(solved.mean(-2), departures.mean(-2))
        increment = (solved @ cross).to(state.dtype) * scale
        return increment, observation.log_density(squares, log_det)
    spread, departure = observation.whiten(observed), departures.mean(-2, keepdim=True)
    if members <= m:
        gain, log_det = solve_positive(identity(members, spread) + spread @ spread.mT, spread.mT)
    else:
        gain, log_det = solve_positive(identity(m, spread) + spread.mT @ spread, spread)
        gain = gain.mT
    squares = least_cost(departure @ gain, spread, departure)
    return chain(departures, gain * scale, state), observation.log_density(squares, log_det)


def _tapered(
    state: Tensor,
    observed: Tensor,
    departures: Tensor,
    observation: Observation,
    cross: Tensor,
    among: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The whitened products of `observed` with `state` and with itself, times their tapers.

    They are (..., p, n) and (..., p, p), and come with the `departures` (..., r, p). Where the
    errors are independent, the p observations leave out what is missing.
    """
    state, present = state.double(), observation.present
    if not observation.whitener.independent:
        cross = observation.whiten(state.mT @ observed * cross.mT).mT
        among = observation.whiten(observation.whiten(observed.mT @ observed * among).mT)
        return cross, among, departures
    observed = observation.whiten(observed)
    if readable(present) and 0 < (most := int(present.sum(-1).max())) < 0.8 * present.shape[-1]:
        # A batch is padded to its fullest row with missing entries, which whitening has made zero.
        kept = (~present).argsort(stable=True)[..., :most]
        observed, departures = (
            x.gather(-1, kept.unsqueeze(-2).expand(*x.shape[:-1], -1))
            for x in (observed, departures)
        )
        cross, among = cross[kept], among.take(kept.unsqueeze(-1) * len(among) + kept.unsqueeze(-2))
    return observed.mT @ state * cross, observed.mT @ observed * among, departures


def chain(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """The product of three matrices in its cheaper order, in the dtype of `right`."""
    (a, b), (c, d) = left.shape[-2:], right.shape[-2:]
    if a * c * (b + d) <= b * d * (a + c):
        return (left @ middle).to(right.dtype) @ right
    return left.to(right.dtype) @ (middle.to(right.dtype) @ right)
