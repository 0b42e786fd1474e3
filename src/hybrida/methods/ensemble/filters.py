"""Ensemble Kalman filters: one cycle, with the analysis step as the only difference."""

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.methods.ensemble.analysis import (
    Analysis,
    denkf_analysis,
    enkf_analysis,
    etkf_analysis,
)
from hybrida.methods.ensemble.localization import Tapers, tapers
from hybrida.methods.ensemble.members import anomalies, inflate, moments, rotate
from hybrida.methods.filter import Filter
from hybrida.methods.method import Run, Series


class EnsembleFilter(Filter):
    """The cycle that ensemble filters share. A subclass gives `update`.

    Args:
        members: The ensemble's size.
        inflation: Scales the forecast's spread before each analysis.
        localization: A taper of distance, such as `GaspariCohn`. Needs the system's geometry.
        rotate: Mix the members at random after each analysis.
        keep_ensemble: Return every analysis ensemble in `Estimate.ensemble`.
    """

    def __init__(
        self,
        members: int,
        inflation: Tensor | float = 1.0,
        localization: nn.Module | None = None,
        *,
        rotate: bool = False,
        keep_ensemble: bool = False,
    ) -> None:
        super().__init__()
        self.members = check_count("members", members, 2, "one member has no spread")
        self.inflation = Positive("inflation", inflation)
        if localization is not None and not callable(localization):
            raise InputError(f"localization must be a taper: write GaspariCohn({localization}).")
        self.localization = localization
        self.rotate = rotate
        self.keep_ensemble = keep_ensemble

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        """The analysis of `ensemble` (..., members, n), observed as `predicted`."""
        raise NotImplementedError

    def start(self, run: Run) -> Belief:
        mean = run.prior_mean.unsqueeze(-2)
        ensemble = mean.expand(*mean.shape[:-2], self.members, -1)
        draws = run.system.prior.cov.sample(ensemble, run.generator)
        return {"ensemble": ensemble + anomalies(draws)}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        ensemble = run.system.step(belief["ensemble"], time)
        if run.system.model_noise is not None:
            # Centred, so that sampling error widens the ensemble without moving it.
            draws = run.system.model_noise.at(time).sample(ensemble, run.generator)
            ensemble = ensemble + anomalies(draws)
        return {"ensemble": ensemble}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        forecast = belief["ensemble"]
        inflated = inflate(forecast, self.inflation().to(forecast))
        observed = observation.any[..., None, None]
        inflated = torch.where(observed, inflated, forecast)
        predicted = run.system.measure(inflated, observation.time)
        ensemble, log_likelihood = self.update(run, inflated, predicted, observation)
        if self.rotate:
            ensemble = torch.where(observed, rotate(ensemble, run.generator), ensemble)
        mean, var = moments(predicted)
        fit = {"predicted_mean": mean, "predicted_var": var, "log_likelihoods": log_likelihood}
        return {"ensemble": ensemble}, fit

    def report(self, belief: Belief) -> Series:
        mean, var = moments(belief["ensemble"])
        return {"mean": mean, "var": var} | (belief if self.keep_ensemble else {})

    def _tapers(self, run: Run, time: int) -> Tapers | None:
        return None if self.localization is None else tapers(self.localization, run, time)


class EnKF(EnsembleFilter):
    """The stochastic ensemble Kalman filter, with perturbed observations."""

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        tapers = self._tapers(run, observation.time)
        return enkf_analysis(ensemble, predicted, observation, tapers, run.generator)


class DEnKF(EnsembleFilter):
    """The deterministic EnKF. It overstates the analysis spread where the gain is large."""

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        return denkf_analysis(ensemble, predicted, observation, self._tapers(run, observation.time))


class ETKF(EnsembleFilter):
    """The ensemble transform Kalman filter, with the symmetric square root."""

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        if self.localization is not None:
            raise InputError("The ETKF cannot taper covariances: use DEnKF or EnKF to localise.")
        return etkf_analysis(ensemble, predicted, observation)
