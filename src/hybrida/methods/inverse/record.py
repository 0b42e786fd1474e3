"""A window of a state-space model's record, posed as an inverse problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hybrida.core.angles import whole_turns
from hybrida.core.errors import InputError
from hybrida.core.geometry import Points
from hybrida.core.simulation import check_finite
from hybrida.methods.ensemble.members import anomalies
from hybrida.methods.ensemble.stacking import Stacked, measure_rows
from hybrida.methods.inverse.problem import InverseProblem, finite_rows
from hybrida.methods.inverse.tapering import Taper
from hybrida.methods.inverse.valid_members import ValidMembers
from hybrida.methods.method import BLOW_UP, Run, Series
from hybrida.methods.windowed import Window
from hybrida.numerics.random import Randomness
from hybrida.numerics.samples import moments


@dataclass
class WindowProblem:
    """The unknowns are the `first` states (..., members, n), and then the noise of each step.

    The data are the window's observations, side by side.
    """

    run: Run
    window: Window
    first: Tensor

    @cached_property
    def prior(self) -> Tensor:
        """The unknowns (..., members, n) or, with model noise, (..., members, length n)."""
        noise, first, generator = self.run.system.model_noise, self.first, self.run.generator
        if noise is None:
            return first
        draws = [anomalies(noise.at(time).sample(first, generator)) for time in self._times[:-1]]
        return torch.cat([first, *draws], -1)

    @cached_property
    def forecast(self) -> Tensor:
        """The prior's `trajectories`."""
        return self.trajectories(self.prior)

    def trajectories(self, unknowns: Tensor) -> Tensor:
        """The states (..., length, members, n) that `unknowns` stand for."""
        x, *noise = unknowns.split(self.run.system.n, -1)
        states = [x]
        for k, time in enumerate(self._times[:-1]):
            x = self.run.system.step(states[-1], time)
            states.append(x + noise[k] if noise else x)
        return torch.stack(states, -3)

    def posed(self, localization: Any) -> InverseProblem:
        """The inverse problem, with a taper of distance as its `localization`, or None."""
        rows = Stacked.from_rows(self.window.observations)

        def forward(unknowns: Tensor) -> Tensor:
            states = self.forecast if unknowns is self.prior else self.trajectories(unknowns)
            predicted = measure_rows(self.run.system, states.unbind(-3), self.window.start)
            if rows.periods is None:
                return predicted
            residuals = rows.values.unsqueeze(-2) - predicted.nanmean(-2, keepdim=True)
            return predicted + whole_turns(residuals.nan_to_num(), rows.periods)

        observation = replace(rows, values=rows.values.double(), periods=None)
        taper = None if localization is None else self._taper(localization)
        generator = self.run.generator
        return InverseProblem(forward, observation, self._errors, None, taper, generator)

    def usable(self, states: Tensor, what: str, alive: Tensor | None = None) -> ValidMembers:
        """The members that are `alive`, and whose `states` stay finite. At least two must be."""
        finite = finite_rows(states).cumprod(-2).bool()
        finite = finite if alive is None else finite & alive.unsqueeze(-2)
        check_finite(finite.sum(-1) >= 2, what, BLOW_UP, self.window.start)
        return ValidMembers(finite[..., -1, :])

    def report(self, forecast: Tensor, analysis: Tensor) -> Series:
        """The window's series, from its ensembles (..., length, members, n)."""
        seen = measure_rows(self.run.system, forecast.unbind(-3), self.window.start)
        predicted = seen.unflatten(-1, (self.window.length, -1)).transpose(-3, -2)
        ensembles = {"": analysis, "forecast_": forecast, "predicted_": predicted}
        return {
            prefix + name: value
            for prefix, ensemble in ensembles.items()
            for name, value in zip(("mean", "var"), moments(ensemble), strict=True)
        }

    @property
    def _times(self) -> range:
        return range(self.window.start, self.window.start + self.window.length)

    def _errors(self, like: Tensor, generator: Randomness) -> Tensor:
        noise, parts = self.run.system.obs_noise, like.chunk(self.window.length, -1)
        pairs = zip(self._times, parts, strict=True)
        return torch.cat([noise.at(time).sample(part, generator) for time, part in pairs], -1)

    def _taper(self, localization: Callable[[Tensor], Tensor] | Tensor) -> Taper:
        if isinstance(localization, Tensor):
            raise InputError("On a StateSpace, localization must be a taper, such as GaspariCohn.")
        system, size = self.run.system, self.prior.shape[-1]
        times = self._times if system.observes_in_time else self._times[:1]
        places = torch.cat([system.obs_locations(self.first, time) for time in times])
        places = places.repeat(self.window.length // len(times), 1)
        assert system.geometry is not None  # or it could not have placed the observations
        sites = system.geometry.coordinates.repeat(size // system.n, 1)
        return Taper(localization, Points(sites, system.geometry.period), places, size, len(places))


def refilled(states: Tensor, valid: ValidMembers) -> Tensor:
    """`states` (..., length, members, n), with copies of `valid` members in place of the rest."""
    if valid.complete:
        return states
    own = torch.arange(states.shape[-2], device=states.device)
    turn = (~valid.alive).cumsum(-1) % valid.count.unsqueeze(-1)
    donors = (~valid.alive).byte().argsort(dim=-1, stable=True).gather(-1, turn)
    return states.take_along_dim(torch.where(valid.alive, own, donors)[..., None, :, None], -2)
