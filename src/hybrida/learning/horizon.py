"""The objective for a model that is meant to forecast far ahead, or to simulate freely."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hybrida.core.errors import DivergenceError, InputError, check_choice, check_count
from hybrida.core.estimate import State
from hybrida.core.observation import Observation
from hybrida.core.rows import Rows
from hybrida.core.simulation import rollout
from hybrida.core.system import StateSpace
from hybrida.learning.objectives import (
    Objective,
    Outcome,
    filtered,
    measure_rows,
    per_observation,
)
from hybrida.methods.method import Method
from hybrida.numerics.random import Randomness
from hybrida.surrogates.error_state import ErrorState

_LEADS = 4
"""How many leads, from 1 to the horizon, score a simulation's errors."""


class ForecastLikelihood(Objective):
    """The negative log-density of forecasts up to `horizon` rows ahead, for each observed value.

    A filter's likelihood rewards only the next row, so a model can do well by it and still drift
    when it runs alone. This objective scores later rows too, each by its own predicted mean and
    variance. What the observations may `correct` sets how:

    - "state": the filter runs through the stretch, and then on through `horizon` blanked rows.
      The loss is its likelihood, plus the density of what was blanked. This suits any system.
    - "error": the system, made by `with_error_state`, runs freely, and only the error of its
      outputs is corrected. Each value is predicted from the last error seen before it, at several
      leads. No filter runs, so this is far cheaper, but the system must be stable and driven.

    Args:
        method: A filter that gives a likelihood. With "error" it is not used, and may be None.
        horizon: The longest lead in rows. With "state", `fit` shortens it for a short record.
    """

    def __init__(self, method: Method | None, horizon: int, correct: str = "state") -> None:
        super().__init__(method)
        self.horizon = check_count("horizon", horizon)
        self.correct = check_choice("correct", correct, ("state", "error"))
        if correct == "state" and method is None:
            raise InputError('correct="state" needs a filter, such as hd.ETKF(16).')
        self.lookahead = horizon if correct == "state" and horizon > 1 else 0

    def limit_to(self, rows: int) -> None:
        if self.lookahead:
            self.lookahead = max(1, min(self.horizon, rows))

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        rows = Rows.of(y)
        if self.correct == "error":
            return self._of_simulation(system, rows, state or State(0))
        if len(rows) <= self.lookahead:
            raise InputError(f"y needs rows to filter, and then {self.lookahead} more to predict.")
        assert self.method is not None
        cut = len(rows) - self.lookahead
        total, state = filtered(self.method, system, rows[:cut], state, generator)
        if self.lookahead:
            after = rows[cut:]
            blank = replace(after, y=torch.full_like(after.y, torch.nan))
            ahead = self.method(system, blank, state=state, generator=generator)
            if ahead.predicted_var is None:
                name = type(self.method).__name__
                raise InputError(f"{name} gives no variance of its forecasts: train with a filter.")
            errors, noise = _errors(system, after.y, ahead.predicted_mean, state.time)
            total = total.sum() + _log_density(errors, ahead.predicted_var + noise, after.y)
        return Outcome(-per_observation(total, rows.y), state.detach())

    @torch.no_grad()
    def warm_up(
        self, system: StateSpace, y: Tensor | Rows, state: State, generator: Randomness = None
    ) -> State:
        if self.correct == "state" or not len(Rows.of(y)):
            return super().warm_up(system, y, state, generator)
        return _simulate(_error_state(system).system, Rows.of(y), state)[1]

    def _of_simulation(self, system: StateSpace, rows: Rows, state: State) -> Outcome:
        model, y = _error_state(system), rows.y
        x, after = _simulate(model.system, rows, state)
        simulated = measure_rows(model.system, x, rows, state.time)
        errors, noise = _errors(system, y, simulated, state.time)
        index = torch.arange(len(rows), device=y.device).unsqueeze(-1)
        clock = (index if rows.times is None else rows.times.unsqueeze(-1)).expand(y.shape)
        latest = torch.where(y.isnan(), -1, index).cummax(-2).values
        var, total = model.var().to(errors), errors.new_zeros(())
        leads = {round(self.horizon ** (i / (_LEADS - 1))) for i in range(_LEADS)}
        for lead in sorted(leads):
            # Two errors are jointly normal, so one given the other needs no filter.
            source = torch.nn.functional.pad(latest, (0, 0, lead, 0), value=-1)[..., :-lead, :]
            known, source = source >= 0, source.clamp(min=0)
            shared = var * model.kept((clock - clock.gather(-2, source)).to(errors)) * known
            gain = shared / (var + noise.gather(-2, source))
            left = errors - gain * errors.gather(-2, source)
            total = total + _log_density(left, var + noise - gain * shared, y) / len(leads)
        return Outcome(-per_observation(total, y), after.detach())


def _error_state(system: StateSpace) -> ErrorState:
    if not isinstance(system.dynamics, ErrorState):
        raise InputError('correct="error" needs a system made by hd.surrogates.with_error_state.')
    if system.observe is not system.dynamics.observe:
        raise InputError("Call with_error_state last, after with_season or a change of observe.")
    return system.dynamics


def _simulate(system: StateSpace, rows: Rows, state: State) -> tuple[Tensor, State]:
    """The free run (..., T, n) through `rows`, from `state` or else from the prior's mean."""
    timeline = rows.timeline(state.time, state.belief)
    carried = "simulation" in state.belief
    x = state.belief["simulation"] if carried else system.prior.mean.to(rows.y)
    x, start = x.expand(*rows.y.shape[:-2], -1), state.time - carried
    system, steps = system.along(timeline), len(rows) + carried - 1
    if hasattr(system.dynamics, "simulate") and system.timeline is not None and steps:
        first, columns = start - system.timeline.start, system.timeline.columns
        row = {k: columns[k].narrow(-2, first, steps).to(x) for k in {"inputs", "dt"} & {*columns}}
        states = torch.cat([x.unsqueeze(-2), system.dynamics.simulate(x, **row)], -2)
    else:
        states = rollout(system.step, x, steps + 1, start, compile="auto")
    if not states[..., -1, :].isfinite().all():
        raise DivergenceError("The free simulation stopped being finite.")
    belief = {"simulation": states[..., -1, :]} | rows.remembered(2, state.belief)
    return states[..., -len(rows) :, :], State(state.time + len(rows), belief)


def _errors(system: StateSpace, y: Tensor, predicted: Tensor, start: int) -> tuple[Tensor, Tensor]:
    """`y` - `predicted`, zero in the gaps, and the observation errors' variances (..., T, m)."""
    noise, like = system.obs_noise, predicted.flatten(0, -2)[0]
    times = range(start, start + (y.shape[-2] if noise.varies else 1))
    var = torch.stack([noise.at(time).diagonal(like) for time in times]).expand_as(predicted)
    observation = Observation.of(y.to(predicted), 1.0, periods=system.periods(predicted))
    errors = observation.departures(predicted.unsqueeze(-2))
    return errors.squeeze(-2), var


def _log_density(errors: Tensor, var: Tensor, y: Tensor) -> Tensor:
    """The sum of the normal log-densities of the `errors` where `y` is observed."""
    var = torch.where(y.isnan(), 1 / (2 * math.pi), var)
    return -((errors.square() / var + (2 * math.pi * var).log()) * ~y.isnan()).sum() / 2
