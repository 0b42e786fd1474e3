"""Weak-constraint 4D-Var: the model may be wrong at every step."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_choice
from hybrida.core.estimate import Belief
from hybrida.core.parameters import hold
from hybrida.methods.ensemble.members import anomalies
from hybrida.methods.method import Run
from hybrida.methods.variational.forms import Forcing, States, Strong
from hybrida.methods.variational.model_error import ModelError
from hybrida.methods.variational.var4d import Var4D
from hybrida.methods.windowed import Window


class WeakVar4D(Var4D):
    """4D-Var in which each step has an error, whose covariance is the system's `model_noise`.

    `extras["model_error"]` (..., T, n) is the estimated error of the step from each row. Estimated
    errors carry over to the next window as its background.

    Args:
        form: "forcing" takes the errors as controls, and suits short windows or a singular
            `model_noise`. "state" takes the states, and suits windows of any length. Padded or
            repeated times need the forcing form, which is then taken.
        correlation: That of each step's error with the one before, in a first-order
            autoregression. For a decorrelation time tau it is exp(-dt / tau).
        first_guess: For the state form, the states (..., T, n) from which the search starts,
            counted from row 0. By default it starts from the forecast.
        options: Those of `Var4D`.
    """

    correlation: Tensor
    first_guess: Tensor | None

    def __init__(
        self,
        window: int,
        background: Any = None,
        *,
        form: str = "forcing",
        correlation: Tensor | float = 0.0,
        first_guess: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(window, background, **options)
        self.form = check_choice("form", form, ("forcing", "state"))
        hold(self, "correlation", correlation)
        if self.correlation.ndim or not -1 < self.correlation < 1:
            raise InputError(f"correlation must be a number between -1 and 1, not {correlation!r}.")
        self._correlated = self.correlation.requires_grad or bool(self.correlation != 0)
        if form == "state" and self.solver.dual:
            raise InputError("A dual solver needs white controls: use form='forcing'.")
        if first_guess is None:
            self.first_guess = None
        elif form == "state":
            hold(self, "first_guess", first_guess)
        else:
            raise InputError("first_guess gives states to start from, so it needs form='state'.")

    def formulate(self, run: Run, belief: Belief, window: Window) -> Strong:
        noise = run.system.model_noise
        if noise is None:
            raise InputError(
                f"{type(self).__name__} needs the size of the model's errors: give the StateSpace "
                "a model_noise, or use Var4D for a perfect model."
            )
        timeline = run.system.timeline
        if self._correlated and timeline is not None and timeline.spacing is not None:
            timeline.spacing.check_even("The errors' correlation", "Leave correlation out.")
        strong = super().formulate(run, belief, window)
        guess, random = strong.guess, self.members is not None
        correlation = self.correlation.to(guess) if self._correlated else None
        error = ModelError(noise, correlation, window.start)
        known = belief.get("model_error")
        if known is None:
            known = torch.zeros_like(guess)
            if random:
                known = anomalies(noise.at(window.start).sample(known, run.generator))
            known = known.unsqueeze(-2)
        drift = error.extend(known, window.length, random, run.generator)
        parts = {field.name: getattr(strong, field.name) for field in fields(strong)}
        parts |= {"error": error, "drift": drift}
        if not self._by_states(run) or window.length == 1:
            return Forcing(**parts)
        return States(**parts, first_guess=self._starting_states(run, window))

    def _by_states(self, run: Run) -> bool:
        """Whether the state form is used. A step over no time has no error to divide by."""
        spacing = run.system.timeline and run.system.timeline.spacing
        return self.form == "state" and not (spacing and spacing.padded)

    def _starting_states(self, run: Run, window: Window) -> Tensor | None:
        if self.first_guess is None:
            return None
        given, end = self.first_guess, window.start + window.length
        try:
            states = given[..., window.start : end, :].to(run.y)
            states = states.expand(*run.y.shape[:-2], states.shape[-2], -1)
        except (IndexError, RuntimeError):
            states = given.new_zeros(0)
        if states.shape[-2:] != (window.length, run.system.n) or not states.isfinite().all():
            raise InputError(
                f"first_guess, of shape {tuple(given.shape)}, must hold a finite state for every "
                f"row from 0 on: at least {(*run.y.shape[:-2], end, run.system.n)}."
            )
        return states if self.members is None else states.unsqueeze(-3)

    def _width(self, run: Run, form: Strong) -> int:
        n, noise = run.system.n, run.system.model_noise
        if self._by_states(run):
            return max(form.head, n * (1 + self._correlated))
        return form.head + (0 if noise is None else (self.window - 1) * noise.rank(n))
