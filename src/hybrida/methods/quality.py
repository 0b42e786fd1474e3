"""Quality control: rejecting the observations that lie too far from the forecast."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.system import StateSpace
from hybrida.methods.filter import Filter
from hybrida.methods.method import Method, Run, Series
from hybrida.methods.series import summarise
from hybrida.numerics.random import seeded


class QualityControl(Method):
    """Any filter or sequential smoother, made to reject gross errors before each analysis.

    An observation's departure is its distance from the forecast, in standard deviations of the
    uninflated forecast error and the observation error together. Beyond `threshold` it is
    rejected, and the result is that of a NaN in its place. `extras["departure"]` (..., T, m) is
    zero where nothing was observed, and `extras["rejected"]` is the mask.

    A row costs two analyses. The likelihood leaves out what was rejected, so it rewards rejecting:
    train on the cleaned record, and not through this.
    """

    def __init__(self, method: Filter, threshold: float = 5.0) -> None:
        super().__init__()
        if not isinstance(method, Filter):
            raise InputError(
                f"Quality control needs a method that takes one row at a time, not "
                f"{type(method).__name__}. Use a filter, KalmanSmoother or EnKS; a variational "
                "method takes robust=Huber() instead."
            )
        self.method, self.threshold = method, check_positive("threshold", threshold)
        self.uses_model_noise = method.uses_model_noise
        self.exact_observations = method.exact_observations

    @property
    def localization(self) -> Any:
        """The localisation of the filter, if any."""
        return getattr(self.method, "localization", None)

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        return self._screened(self.method).assimilate(run, belief)

    def as_filter(self, system: StateSpace) -> tuple[Method, StateSpace] | None:
        inner = self.method.as_filter(system)
        return inner and (self._screened(inner[0]), inner[1])

    def _screened(self, method: Any) -> Filter:
        # A copy with two steps replaced keeps whatever else the filter does around its loop.
        screened = copy.copy(method)
        screened.analyse, screened.finish = partial(self._analyse, method), self._finish
        return screened

    def _analyse(
        self, method: Filter, run: Run, belief: Belief, observation: Observation
    ) -> tuple[Belief, Series]:
        departure = self._departure(method, run, belief, observation)
        rejected = departure.abs() > self.threshold
        row = observation.values.masked_fill(rejected | ~observation.present, torch.nan)
        belief, fit = method.analyse(run, belief, run.observation(row, observation.time))
        return belief, fit | {"departure": departure, "rejected": rejected}

    def _finish(self, run: Run, series: Series, belief: Belief) -> Series:
        y = run.y.masked_fill(series["rejected"], torch.nan)  # a smoother may read the rows again
        return self.method.finish(replace(run, y=y), series, belief)

    @torch.no_grad()
    def _departure(
        self, method: Filter, run: Run, belief: Belief, observation: Observation
    ) -> Tensor:
        # Every filter reports its forecast of a row, even an empty one. The trial has draws and
        # caches of its own, so that the real analysis is as it would be without it.
        trial = run.once("quality", lambda: replace(run, generator=seeded(0), _kept={}))
        values, time, noise = observation.values, observation.time, run.system.obs_noise
        blank = run.observation(torch.full_like(values, torch.nan), time)
        fit = summarise(method.analyse(trial, dict(belief), blank)[1])
        spread = (fit["predicted_var"] + noise.at(time).diagonal(values)).sqrt()
        residuals = observation.residuals(fit["predicted_mean"].unsqueeze(-2)).squeeze(-2)
        return torch.where(observation.present, residuals / spread, 0)
