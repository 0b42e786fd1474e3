"""Expectation-maximisation: smooth a stretch, then regress on the smoothed members."""

from copy import copy

import torch
from torch import Tensor

from hybrida.core.covariance import Covariance
from hybrida.core.covariance.state_dependent import StateDependent
from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import State
from hybrida.core.observation import Observation
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning.objectives import (
    Objective,
    Outcome,
    advance_rows,
    measure_rows,
    per_observation,
)
from hybrida.methods.ensemble.cycle import EnsembleFilter
from hybrida.methods.ensemble.smoothers import EnKS
from hybrida.numerics.random import Randomness


class ExpectationMaximisation(Objective):
    """Alternates an ensemble smoother with `repeats` steps of regression on its members.

    The regression minimises the negative log-density of the smoothed paths and the observations,
    so it fits the dynamics, the observation operator and both noises. Nothing is differentiated
    through the assimilation. The loss has that gradient, but the value of the filter's negative
    log-likelihood, which can be compared from one smoothing to the next. Straight after a
    smoothing, the one is the gradient of the other (Fisher's identity).

    Args:
        method: An ensemble filter, whose analysis is extended to all the rows of a stretch.
        repeats: The regression steps after each smoothing. They share the stretch's rows out.
    """

    method: EnKS

    def __init__(self, method: EnsembleFilter, repeats: int = 3) -> None:
        if not isinstance(method, EnsembleFilter) or not method.likelihood:
            raise InputError(
                "EM smooths with an ensemble filter that gives a likelihood, such as ETKF(20), "
                f"not with this {type(method).__name__}."
            )
        smoother = EnKS(method.members)
        smoother.filter = copy(method)
        smoother.filter.keep_ensemble = True
        super().__init__(smoother)
        self.repeats = check_count("repeats", repeats)

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        if len(Rows.of(y)) < 2:
            raise InputError("EM regresses each row on the one before: take two or more rows.")
        with torch.no_grad():
            estimate = self.method(system, y, state=_of_filter(state), generator=generator)
        assert estimate.ensemble is not None and estimate.log_likelihood is not None
        kept = {"smoothed": estimate.ensemble, "log_likelihood": estimate.log_likelihood}
        state = State(estimate.state.time, estimate.state.belief | kept)
        return Outcome(self.repeat(system, y, state, 0), state)

    def repeat(self, system: StateSpace, y: Tensor | Rows, state: State, turn: int) -> Tensor:
        rows = Rows.of(y)
        loss = -per_observation(state.belief["log_likelihood"], rows.y)
        if not torch.is_grad_enabled():
            return loss
        steps = len(rows) - 1
        size = -(-steps // self.repeats)
        first = round(turn * (steps - size) / max(1, self.repeats - 1))
        paths = state.belief["smoothed"].narrow(-3, first, size + 1)
        part, time = rows[first : first + size + 1], state.time - len(rows) + first
        density = path_log_density(system, paths, part, time).mean(-1) * steps / size
        misfit = -per_observation(density, rows.y)
        return loss + (misfit - misfit.detach())

    @torch.no_grad()
    def warm_up(
        self, system: StateSpace, y: Tensor | Rows, state: State, generator: Randomness = None
    ) -> State:
        if not len(Rows.of(y)):
            return state
        return self.method.filter(system, y, state=_of_filter(state), generator=generator).state


def path_log_density(system: StateSpace, paths: Tensor, rows: Rows, time: int = 0) -> Tensor:
    """log p(path, y | first state), (..., members), of `paths` (..., T, members, n).

    The `rows` (..., T, m) begin at `time`.
    """
    if (noise := system.model_noise) is None:
        raise InputError(
            "EM learns from the errors of each step, so the system needs a model_noise: "
            "start from a large one, as in hd.Diagonal(1.0, learn=True)."
        )
    forecasts = advance_rows(system, paths[..., :-1, :, :], rows, time)
    errors = paths[..., 1:, :, :] - forecasts
    zeros, scale = torch.zeros_like(errors[..., 0, :]), torch.ones_like(errors)
    if rows.times is not None:  # the noise is per unit of time, and padding has none
        gaps = rows.times.diff().unsqueeze(-1).to(errors)
        zeros = zeros.masked_fill(gaps == 0, torch.nan)
        scale = scale * gaps.masked_fill(gaps == 0, 1).sqrt().unsqueeze(-1)
    if isinstance(noise, StateDependent):
        scale = scale * noise.factor(forecasts)
    widening = (scale.log() * ~zeros.isnan().unsqueeze(-2)).sum((-3, -1))
    steps = _log_density(zeros, errors / scale, noise, time) - widening
    predicted = measure_rows(system, paths, rows, time)
    return steps + _log_density(
        rows.y.to(paths), predicted, system.obs_noise, time, system.periods(predicted)
    )


def _log_density(
    values: Tensor, means: Tensor, noise: Covariance, time: int, periods: Tensor | None = None
) -> Tensor:
    """That of the rows `values` (..., T, m), about each of `means` (..., T, members, m)."""
    rows = [(values, means)]
    if noise.varies:
        rows = list(zip(values.split(1, -2), means.split(1, -3), strict=True))
    densities = []
    for t, (value, mean) in enumerate(rows, time):
        observation = Observation.of(value, noise, t, periods)
        squares = observation.departures(mean).square().sum(-1)
        densities.append(observation.log_density(squares.movedim(-1, 0)).movedim(0, -1))
    return torch.cat(densities, dim=-2).sum(-2)


def _of_filter(state: State | None) -> State | None:
    """`state` without the last smoothing."""
    if state is None:
        return None
    ours = ("smoothed", "log_likelihood")
    return State(state.time, {k: v for k, v in state.belief.items() if k not in ours})
