"""What training minimises. Plain torch: call an objective, and backpropagate its loss."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import State
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.core.system import StateSpace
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
    """

    method: Method | None
    lookahead: int = 0
    rows: int | None = None
    """The number of rows T that each call must get, if it matters."""
    repeats: int = 1
    """The optimiser steps on each stretch. All but the first take their loss from `repeat`."""
    lanes: int | None = None
    """The most records that a call in training can take side by side, if there is a limit."""
    by_gradient: bool = True
    """False if a call updates the weights itself, so that its loss need not have a gradient."""
    noise_betas: tuple[float, float] = BETAS
    """How long the optimiser remembers the gradients of variances and other positive values."""

    def __init__(self, method: Method | None = None) -> None:
        super().__init__()
        self.method = method

    def prepare(self, system: StateSpace, y: Tensor) -> None:
        """Called by `fit` with the training rows `y` (T, m), before a checkpoint is restored."""

    def forward(
        self,
        system: StateSpace,
        y: Tensor,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        raise NotImplementedError

    def repeat(self, system: StateSpace, y: Tensor, state: State, turn: int) -> Tensor:
        """The loss of step `turn` on `y`, given the `state` that the call on `y` returned."""
        raise NotImplementedError

    def scored(self, y: Tensor) -> Tensor:
        """The rows of `y` whose observed values the loss is a mean over."""
        return y

    @torch.no_grad()
    def warm_up(
        self, system: StateSpace, y: Tensor, state: State, generator: Randomness = None
    ) -> State:
        """Move `state` through the rows `y` (..., T, m), without a loss."""
        if self.method is None or y.shape[-2] == 0:
            return State(state.time + y.shape[-2])
        return self.method(system, y, state=state, generator=generator).state


def per_observation(total: Tensor, y: Tensor) -> Tensor:
    """The sum of `total` over the number of values observed in `y`."""
    return total.sum() / (~y.isnan()).sum().clamp(min=1)


class FilterLikelihood(Objective):
    """The negative log-likelihood of the observations under a filter, such as an EnKF."""

    method: Method

    def forward(
        self,
        system: StateSpace,
        y: Tensor,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        estimate = self.method(system, y, state=state, generator=generator)
        if estimate.log_likelihood is None:
            name = type(self.method).__name__
            raise InputError(f"{name} gives no likelihood: train with a Kalman or ensemble filter.")
        return Outcome(-per_observation(estimate.log_likelihood, y), estimate.state.detach())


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
        y: Tensor,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        if y.shape[-2] <= self.lookahead:
            raise InputError(f"y needs a window's rows and then {self.lookahead} more to predict.")
        inside, after = y[..., : -self.lookahead, :], self.scored(y)
        estimate = self.method(system, inside, state=state, generator=generator)
        x, densities = estimate.mean[..., -1:, :], []
        rows = zip(after.to(x).unbind(-2), 1 + self.excess(), strict=True)
        for time, (row, factor) in enumerate(rows, estimate.state.time):
            x = system.step(x, time - 1)
            observation = Observation.of(row, system.obs_noise, time)
            squares = observation.departures(system.measure(x, time)).square().sum((-2, -1))
            log_det = observation.present.sum(-1) * factor.log()
            densities.append(observation.log_density(squares / factor, log_det))
        return Outcome(-per_observation(torch.stack(densities), after), estimate.state.detach())


class Regression(Objective):
    """The one-step squared error of the dynamics on rows that are complete states (..., T, n).

    No assimilation: on interpolated observations this is the naive fit, and on the truth a bound.
    Each variable's error is measured against the prior's variance.
    """

    lookahead = 1

    def forward(
        self,
        system: StateSpace,
        y: Tensor,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        time = 0 if state is None else state.time
        errors = advance_rows(system, y[..., :-1, :], time) - y[..., 1:, :]
        loss = (errors.square() / system.prior.cov.diagonal(y)).mean()
        return Outcome(loss, State(time + errors.shape[-2]))


def advance_rows(system: StateSpace, states: Tensor, time: int) -> Tensor:
    """Advance each row of `states` (..., T, n), the first of which is at `time`, by one step."""
    if system.is_autonomous:
        return system.step(states)
    return torch.stack([system.step(x, t) for t, x in enumerate(states.unbind(-2), time)], dim=-2)
