"""What training minimises. Plain torch: call an objective, and backpropagate its loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import State
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Row
from hybrida.learning.recipe import BETAS
from hybrida.methods.method import Method
from hybrida.methods.windowed import Windowed
from hybrida.numerics.random import Randomness


class Outcome(NamedTuple):
    """The `loss` for each observed value, and the detached `state` for the rows that follow."""

    loss: Tensor
    state: State


class Objective(nn.Module):
    """A loss on a stretch of rows `y` (..., T + lookahead, m).

    The call moves `state` on by T rows. The last `lookahead` rows are only looked at, so the next
    stretch begins with them. Gradients stop at `state`: that is truncated backpropagation.

    The call also takes `inputs=` and `times=`, as a method's does. If there are any, or the system
    takes the time `t`, then `forward` gets an `hd.Rows` as its `y`, which any method accepts.
    """

    method: Method | None
    lookahead: int = 0
    rows: int | None = None
    """The number of rows T that each call must get, if it matters."""
    repeats: int = 1
    """The optimiser steps on each stretch. All but the first take their loss from `repeat`."""
    lanes: int | None = None
    """The most records that a call in training can take side by side, if there is a limit."""
    takes_episodes: bool = True
    """False if it needs all its rows to come from one record."""
    takes_all_rows: bool = False
    """True if each call must get the whole record, or all the episodes, whatever the recipe."""
    by_gradient: bool = True
    """False if a call updates the weights itself, so that its loss need not have a gradient."""
    noise_betas: tuple[float, float] = BETAS
    """How long the optimiser remembers the gradients of variances and other positive values."""

    def __init__(self, method: Method | None = None) -> None:
        super().__init__()
        self.method = method

    def __call__(
        self,
        system: StateSpace,
        y: Any,
        *rest: Any,
        inputs: Any = None,
        times: Any = None,
        **more: Any,
    ) -> Outcome:
        """Call `forward`, with any `inputs` (..., T, k) and `times` (..., T) joined to `y`."""
        if inputs is not None or times is not None:
            y = Rows.of(y, inputs, times)
        return super().__call__(system, y, *rest, **more)

    @property
    def finished(self) -> bool:
        """Whether further steps would change nothing, so that `fit` may stop."""
        return False

    def limit_to(self, rows: int) -> None:
        """Called first by `fit`, with the longest `lookahead` that the record can well afford."""

    def prepare(self, system: StateSpace, y: Tensor) -> None:
        """Called by `fit` with the training rows `y` (T, m), before a checkpoint is restored.

        Episodes come one after another.
        """

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        raise NotImplementedError

    def repeat(self, system: StateSpace, y: Tensor | Rows, state: State, turn: int) -> Tensor:
        """The loss of step `turn` on `y`, given the `state` that the call on `y` returned."""
        raise NotImplementedError

    def scored(self, y: Tensor) -> Tensor:
        """The rows of `y` whose observed values the loss is a mean over."""
        return y

    @torch.no_grad()
    def warm_up(
        self, system: StateSpace, y: Tensor | Rows, state: State, generator: Randomness = None
    ) -> State:
        """Move `state` through the rows `y` (..., T, m), without a loss."""
        if self.method is None or not len(Rows.of(y)):
            return State(state.time + len(Rows.of(y)))
        return self.method(system, y, state=state, generator=generator).state


def learnable_weights(system: StateSpace) -> dict[str, Tensor]:
    """The learnable parameters of `dynamics` and `observe`, by name."""
    found = {
        name: parameter
        for name, parameter in system.named_parameters()
        if parameter.requires_grad and name.startswith(("dynamics.", "observe."))
    }
    if not found:
        raise InputError(
            "This learner finds no weight in dynamics or observe: use a surrogate, or call "
            "requires_grad_() on a physical parameter."
        )
    return dict(found)


def per_observation(total: Tensor, y: Tensor) -> Tensor:
    """The sum of `total` over the number of values observed in `y`."""
    return total.sum() / (~y.isnan()).sum().clamp(min=1)


def filtered(
    method: Method, system: StateSpace, y: Tensor | Rows, state: State | None, generator: Randomness
) -> tuple[Tensor, State]:
    """The log-likelihood (...) of `y` under `method`, and the state after it."""
    estimate = method(system, y, state=state, generator=generator)
    if estimate.log_likelihood is None:
        name = type(method).__name__
        raise InputError(f"{name} gives no likelihood: train with a Kalman or ensemble filter.")
    return estimate.log_likelihood, estimate.state


class FilterLikelihood(Objective):
    """The negative log-likelihood of the observations under a filter, such as an EnKF."""

    method: Method

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        total, state = filtered(self.method, system, y, state, generator)
        return Outcome(-per_observation(total, Rows.of(y).y), state.detach())


class AnalysisForecast(Objective):
    """How well a forecast from a window's analysis predicts the `lead` rows after the window.

    Rows inside the window would reward fitting the noise. The gradient flows through the forecast
    and through the analysis itself. The loss is a normal negative log-density, whose variance is
    the observation error's times a learned factor for each lead.
    """

    method: Windowed

    def __init__(self, method: Windowed, lead: int = 2) -> None:
        super().__init__(method)
        self.lookahead, self.rows = check_count("lead", lead), method.shift
        self.excess = Positive("excess", torch.ones(lead), learn=True)

    def scored(self, y: Tensor) -> Tensor:
        return y[..., -self.lookahead :, :]

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        record = Rows.of(y)
        if len(record) <= self.lookahead:
            raise InputError(f"y needs a window's rows and then {self.lookahead} more to predict.")
        inside, after = record[: -self.lookahead], self.scored(record.y)
        estimate = self.method(system, inside, state=state, generator=generator)
        system = system.along(record.timeline(estimate.state.time - len(inside)))
        x, densities = estimate.mean[..., -1:, :], []
        rows = zip(after.to(x).unbind(-2), 1 + self.excess(), strict=True)
        for time, (row, factor) in enumerate(rows, estimate.state.time):
            x = system.step(x, time - 1)
            observation = Observation.of(row, system.obs_noise, time, system.periods(row))
            squares = observation.departures(system.measure(x, time)).square().sum((-2, -1))
            log_det = observation.present.sum(-1) * factor.log()
            densities.append(observation.log_density(squares / factor, log_det))
        return Outcome(-per_observation(torch.stack(densities), after), estimate.state.detach())


class Regression(Objective):
    """The one-step squared error of the dynamics on rows that are complete states (..., T, n).

    No assimilation: on interpolated observations this is the naive fit, and on the truth a bound.
    Each variable's error is measured against the prior's variance. A pair of rows with a gap in it
    is left out.
    """

    lookahead = 1

    def scored(self, y: Tensor) -> Tensor:
        return y[..., 1:, :]

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        time, rows = 0 if state is None else state.time, Rows.of(y)
        complete = ~rows.y.isnan().any(-1, keepdim=True)
        states = torch.where(complete, rows.y, system.prior.mean.detach().to(rows.y))
        errors = advance_rows(system, states[..., :-1, :], rows, time) - states[..., 1:, :]
        pairs = complete[..., :-1, :] & complete[..., 1:, :]
        squares = errors.square() / system.prior.cov.diagonal(states).detach() * pairs
        return Outcome(
            squares.mean(-1).sum() / pairs.sum().clamp(min=1), State(time + len(rows) - 1)
        )


def advance_rows(system: StateSpace, states: Tensor, rows: Rows, start: int) -> Tensor:
    """Advance by one step the `states` (..., T, [members,] n) at the first T of `rows`.

    `start` is the number of the first row.
    """
    return _at_each_row(StateSpace.step, system, states, rows, start)


def measure_rows(system: StateSpace, states: Tensor, rows: Rows, start: int) -> Tensor:
    """What would be observed (..., T, [members,] m) of `states`, given as for `advance_rows`."""
    return _at_each_row(StateSpace.measure, system, states, rows, start)


def _at_each_row(
    call: Callable[..., Tensor], system: StateSpace, states: Tensor, rows: Rows, start: int
) -> Tensor:
    system, axis = system.along(rows.numbered(start).timeline(start)), rows.y.ndim - 2
    if system.needs_row_number:
        each = enumerate(states.unbind(axis), start)
        return torch.stack([call(system, x, time) for time, x in each], axis)
    if (timeline := system.timeline) is None:
        return call(system, states)
    # Time becomes one more batch axis, so that one call does all the rows.
    columns = {k: column[..., : states.shape[axis], :] for k, column in timeline.columns.items()}
    return call(system, states, Row(start, columns, timeline.spacing))
