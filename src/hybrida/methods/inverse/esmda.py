"""The ensemble smoother with multiple data assimilation, of Emerick and Reynolds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hybrida.core.covariance import Whitener
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.analysis import etkf_analysis
from hybrida.methods.inverse.method import InverseMethod, Outcome
from hybrida.methods.inverse.problem import InverseProblem
from hybrida.methods.inverse.subspace import gain, has_spare_members, subspace
from hybrida.methods.inverse.tapering import Taper, blocks
from hybrida.methods.inverse.valid_members import ValidMembers


class ESMDA(InverseMethod):
    """Assimilates the same data several times, with errors inflated so that they count once.

    Each step runs `forward` once, and costs O(members (n + m) min(members, m)) besides;
    localisation adds O(members n k) for k data within reach, and O(members m^2), but little memory.

    Args:
        steps: The number of equal steps, or the error variance's factor at each. The factors are
            rescaled so that their inverses add up to 1.
        localization: A taper of distance, or weights (n, m), that multiplies the gain.
        bounds: (lower, upper), each a number, None or a vector (n,). (0, None) means positive.
        project: With fewer than members - 1 parameters, build the gain from the part of the
            predictions that is linear in them, as `EnRML` does. Otherwise the rest acts as further
            data error, which shortens the step where the model is far from linear.
        square_root: Transform the ensemble as the ETKF does, and draw no perturbations.
        record: `members`, `window`, `inflation` and `keep_ensemble`, for `method(system, y)`.
    """

    def __init__(
        self,
        steps: int | Sequence[float] = 4,
        localization: Any = None,
        *,
        bounds: Sequence[Any] | None = None,
        project: bool = False,
        square_root: bool = False,
        **record: Any,
    ) -> None:
        super().__init__(localization, bounds, **record)
        if square_root and localization is not None:
            raise InputError("The square-root update has no gain to taper: leave out one of them.")
        self.factors = _factors(steps)
        self.project, self.square_root = project, square_root

    def invert(self, problem: InverseProblem, prior: Tensor) -> Outcome:
        ensemble, valid, misfits = prior, None, []
        for step, factor in enumerate(self.factors, 1):
            predicted, valid = problem.predict(ensemble, valid)
            self.check_survivors(valid, step)
            misfits.append(problem.misfit(predicted, valid))
            observation = _tempered(problem.observation, factor)
            spread = valid.anomalies(predicted)
            if self.project and has_spare_members(ensemble):
                white = subspace(ensemble, valid).coordinates * valid.scale
                spread = white @ (white.mT @ spread)
            if self.square_root:
                mean = valid.mean(predicted)
                ensemble = _transform(ensemble, mean, spread, observation, valid)
            else:
                noisy = predicted - factor**0.5 * problem.perturbations(predicted, valid)
                ensemble = _shift(ensemble, noisy, spread, observation, valid, problem.taper)
            self.check_update(ensemble, step)
        assert valid is not None  # there is at least one step
        return Outcome(ensemble, valid, torch.stack(misfits, dim=-1))

    def extra_repr(self) -> str:
        return f"steps={len(self.factors)}"


def _factors(steps: Any) -> list[float]:
    steps = steps.tolist() if hasattr(steps, "tolist") else steps
    several = isinstance(steps, Sequence) and not isinstance(steps, str) and len(steps) > 0
    if not several:
        return [float(check_count("steps", steps))] * steps
    factors = [check_positive("Each factor in steps", factor) for factor in steps]
    total = sum(1 / factor for factor in factors)
    return [factor * total for factor in factors]


def _tempered(observation: Observation, factor: float) -> Observation:
    """`observation`, with its error covariance multiplied by `factor`."""
    apply, log_det = observation.whitener.apply, observation.whitener.log_det
    log_det = log_det + observation.present.sum(-1) * log_det.new_tensor(factor).log()
    return replace(observation, whitener=Whitener(lambda rows: apply(rows) / factor**0.5, log_det))


def _shift(
    ensemble: Tensor,
    noisy: Tensor,
    spread: Tensor,
    observation: Observation,
    valid: ValidMembers,
    taper: Taper | None,
) -> Tensor:
    """Move each member by the gain times the departure of its `noisy` prediction.

    `spread` (..., members, m) holds the anomalies of the predictions that the gain is built from.
    """
    (members, n), m = ensemble.shape[-2:], noisy.shape[-1]
    weights = gain(observation.whiten(spread) * valid.scale) * valid.scale
    departures = valid.mask(observation.values.unsqueeze(-2) - noisy)
    if taper is None:
        departures = observation.whiten(departures)
    else:  # whitening mixes correlated data, so it joins the gain, where each keeps its place
        weights = _times_transposed_whitening(weights, observation)
    result = ensemble.clone()
    if taper is None and members * (n + m) <= 2 * n * m:  # then mixing the members is cheaper
        mixing = (departures @ weights.mT).to(ensemble)
        for block in blocks(n, members):
            result[..., block] += mixing @ valid.anomalies(ensemble[..., block])
        return result
    for block in blocks(n, m):
        data, tapers = (slice(None), 1.0) if taper is None else taper.near(block, weights)
        gains = valid.anomalies(ensemble[..., block]).mT.double() @ weights[..., data]
        result[..., block] += departures[..., data] @ (gains * tapers).mT
    return result


def _times_transposed_whitening(rows: Tensor, observation: Observation) -> Tensor:
    """`rows` (..., k, m) times W^T, where `observation` whitens by W, which is never held whole."""
    m, result = rows.shape[-1], torch.empty_like(rows)
    data = torch.arange(m, device=rows.device)
    for block in blocks(m, m):
        units = (data[block].unsqueeze(-1) == data).to(rows)
        result[..., block] = rows @ observation.whiten(units).mT
    return result


def _transform(
    ensemble: Tensor, mean: Tensor, spread: Tensor, observation: Observation, valid: ValidMembers
) -> Tensor:
    """The ETKF's analysis of the valid members, whose predictions are `mean` + `spread`."""
    if valid.complete:
        return etkf_analysis(ensemble, mean + spread, observation).ensemble
    # With the failed at the mean and the others widened, all rows have the valid ones' moments.
    widen = valid.scale * (ensemble.shape[-2] - 1) ** 0.5
    padded = valid.mean(ensemble) + valid.anomalies(ensemble) * widen.to(ensemble)
    analysis = etkf_analysis(padded, mean + spread * widen, observation).ensemble
    return valid.mean(analysis) + valid.anomalies(analysis) / widen.to(ensemble)
