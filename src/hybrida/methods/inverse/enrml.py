"""Ensemble randomised maximum likelihood, in the subspace form of Evensen and others."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrida.core.arrays import plain
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.methods.inverse.method import InverseMethod, Outcome
from hybrida.methods.inverse.problem import InverseProblem
from hybrida.methods.inverse.subspace import gain, regression, subspace
from hybrida.methods.inverse.valid_members import ValidMembers

_SLACK = 1.1
"""No step may multiply the mean cost by more than this."""
_GROWTH = 1.5
_LEAST_SHARE = 1 / 50
"""Steps this much shorter than asked for have stalled, and further runs would be wasted."""
_MOST_LOCAL_NUMBERS = 2**30
"""The local analyses hold some ten arrays of this size at once."""


class EnRML(InverseMethod):
    """Each member minimises its distance from its own prior draw and its own perturbed data.

    The Gauss-Newton steps share one sensitivity, a regression over the ensemble, which projects
    the predictions wherever parameters are fewer than members. An iteration runs `forward` once,
    and costs O(members r (n + m)) besides, with r = min(members, n).

    Args:
        iterations: The most steps to try, after the prior's run.
        localization: A taper of distance, or weights (n, m), on the precision of the data. Each
            place gets an analysis of its own, at O(members (r + m)) in memory.
        bounds: (lower, upper), each a number, None or a vector (n,). (0, None) means positive.
        step: The largest share of the Gauss-Newton step to take. A step that does harm, or fails
            half the members, is undone, and the share halved.
        tolerance: Stop once the next step promises less than this share of the mean cost.
        record: `members`, `window`, `inflation` and `keep_ensemble`, for `method(system, y)`.
    """

    def __init__(
        self,
        iterations: int = 20,
        localization: Any = None,
        *,
        bounds: Sequence[Any] | None = None,
        step: float = 1.0,
        tolerance: float = 1e-3,
        **record: Any,
    ) -> None:
        super().__init__(localization, bounds, **record)
        self.iterations = check_count("iterations", iterations)
        self.step = check_positive("step", step)
        if self.step > 1:
            raise InputError(f"step is a share of the Gauss-Newton step: at most 1, not {step}.")
        self.tolerance = check_positive("tolerance", tolerance)

    def invert(self, problem: InverseProblem, prior: Tensor) -> Outcome:
        predicted, valid = problem.predict(prior)
        self.check_survivors(valid, 0)
        costs = _Costs(problem, prior, predicted, valid)
        point = costs.first_point(predicted, valid)
        misfits = [problem.misfit(predicted, valid)]
        share = torch.full_like(misfits[0], self.step)
        converged = stopped = torch.zeros_like(share, dtype=torch.bool)
        for iteration in range(1, self.iterations + 1):
            self.check_update(point.step.movedim(0, -2).flatten(-2), iteration)
            weights = point.weights + point.step * (share * ~stopped)[..., None, None]
            predicted, left = problem.predict(costs.ensemble(weights), valid)
            before = costs.mean(point.weights, point.predicted, left)
            after = costs.mean(weights, predicted, left)
            enough = (2 * left.count > valid.count) & (left.count >= 2)
            sound = ~stopped & enough & (after <= _SLACK * before)
            # A wild trial is kept out of the algebra, where its NaN would reach the gradient.
            trial = costs.point(
                _choose(sound, weights, point.weights),
                _choose(sound, predicted, point.predicted),
                ValidMembers(torch.where(sound.unsqueeze(-1), left.alive, valid.alive)),
                point.slopes,
            )
            # The shared sensitivity puts the solution a little off the least cost, so a step may
            # also earn its place by leaving less to do.
            accepted = sound & ((after <= before) | (trial.promise < point.promise))
            point = point.update(trial, accepted)
            valid = ValidMembers(point.alive)
            misfits.append(problem.misfit(point.predicted, valid))
            share = torch.where(accepted, (share * _GROWTH).clamp(max=self.step), share / 2)
            cost = costs.mean(point.weights, point.predicted, valid)
            converged = point.promise <= self.tolerance * cost
            stopped = converged | (share < _LEAST_SHARE * self.step)
            if plain(stopped).all():
                break
        ensemble = costs.ensemble(point.weights)
        return Outcome(ensemble, valid, torch.stack(misfits, dim=-1), converged)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, step={self.step}"


class _Point(NamedTuple):
    """Where the members are, and where the linearised costs would have them go.

    Attributes:
        weights: Each member's move (domains, ..., members, r) from its prior draw.
        slopes: The sensitivity (domains, ..., r, m) of the whitened predictions to the weights.
        step: The Gauss-Newton step, in the shape of `weights`.
        promise: How far (...) the mean cost would fall by that step, if `forward` were linear.
    """

    weights: Tensor
    predicted: Tensor
    slopes: Tensor
    step: Tensor
    alive: Tensor
    promise: Tensor

    def update(self, trial: "_Point", accepted: Tensor) -> "_Point":
        """`trial` for the problems (...) that `accepted` it, and this point for the others."""
        return _Point(
            _choose(accepted, trial.weights, self.weights),
            _choose(accepted, trial.predicted, self.predicted),
            _choose(accepted, trial.slopes, self.slopes),
            _choose(accepted, trial.step, self.step),
            torch.where(accepted.unsqueeze(-1), trial.alive, self.alive),
            torch.where(accepted, trial.promise, self.promise),
        )


def _choose(problems: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(problems[..., None, None], new, old)


class _Costs:
    """The members' costs, |weights|^2 + |whitened departures|^2, in the prior's subspace.

    The local analyses form one more batch axis, in front; without localisation there is one.
    """

    def __init__(
        self, problem: InverseProblem, prior: Tensor, predicted: Tensor, valid: ValidMembers
    ) -> None:
        self.prior, self.observation = prior, problem.observation
        self.coordinates, self.basis = subspace(prior, valid)
        perturbations = problem.perturbations(predicted, valid)
        self.data = self.observation.values.unsqueeze(-2) + perturbations
        tapers, self.domain = predicted.new_ones(1, 1), None
        if problem.taper is not None:
            size = predicted.numel() + self.coordinates.numel()
            tapers, self.domain = problem.taper.domains(predicted, _MOST_LOCAL_NUMBERS // size)
        # The root's slope is infinite at zero, which would turn the whole gradient into NaN.
        roots = tapers.masked_fill(tapers <= 0, 1).sqrt() * (tapers > 0)
        self.roots = roots.view(len(roots), *[1] * (predicted.ndim - 1), -1)

    def ensemble(self, weights: Tensor) -> Tensor:
        """The members (..., members, n) that `weights` stand for."""
        weights = weights.to(self.prior)
        if self.domain is None:
            return self.prior + weights[0] @ self.basis
        return self.prior + torch.einsum("n...jr,...rn->...jn", weights[self.domain], self.basis)

    def mean(self, weights: Tensor, predicted: Tensor, valid: ValidMembers) -> Tensor:
        """The cost (...), averaged over the domains and over `valid`."""
        with torch.no_grad():
            return _mean_squares(valid, weights, self._whiten(self.data - predicted))

    def first_point(self, predicted: Tensor, valid: ValidMembers) -> _Point:
        """The point of the prior, which `predicted` (..., members, m)."""
        weights = predicted.new_zeros(len(self.roots), *self.coordinates.shape)
        slopes = predicted.new_zeros(self.basis.shape[-2], predicted.shape[-1])
        return self.point(weights, predicted, valid, slopes)

    def point(
        self, weights: Tensor, predicted: Tensor, valid: ValidMembers, slopes: Tensor
    ) -> _Point:
        """Linearise the costs. Along a direction that no member explores, the `slopes` stand."""
        inputs = valid.anomalies(self.coordinates + weights)
        outputs = self._whiten(valid.anomalies(predicted))
        slopes = slopes + regression(inputs, outputs - inputs @ slopes)
        departures = self._whiten(self.data - predicted) + weights @ slopes
        step = valid.mask(departures @ gain(slopes).mT - weights)
        with torch.no_grad():
            promise = _mean_squares(valid, step, step @ slopes)
        return _Point(weights, predicted, slopes, step, valid.alive, promise)

    def _whiten(self, rows: Tensor) -> Tensor:
        return self.observation.whiten(rows * self.roots)


def _mean_squares(valid: ValidMembers, prior_part: Tensor, data_part: Tensor) -> Tensor:
    return (valid.mean_square(prior_part) + valid.mean_square(data_part)).mean(0)
