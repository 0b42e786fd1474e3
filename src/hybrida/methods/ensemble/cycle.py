"""The cycle that every ensemble Kalman filter shares, and the options that plug into it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.domains import Domains, localise
from hybrida.methods.ensemble.inflation import Inflating, Measure, as_inflation
from hybrida.methods.ensemble.inversion import Inversion, Unfactored
from hybrida.methods.ensemble.localization import (
    CorrelationCutoff,
    DistanceCutoff,
    Localization,
    Tapers,
    check_localization,
)
from hybrida.methods.ensemble.members import Analysis, rotate
from hybrida.methods.ensemble.sampling import Sampling
from hybrida.methods.filter import Filter
from hybrida.methods.method import Run, Series
from hybrida.methods.sharpness import warn_if_too_sharp


class EnsembleFilter(Filter):
    """The cycle that ensemble filters share. Give it an `analysis`, or override `update`.

    Args:
        members: The ensemble's size.
        inflation: A factor on the forecast's spread, any `Inflation`, or a list of them.
        localization: A taper of distance such as `GaspariCohn`, which needs the system's geometry,
            or a `CorrelationCutoff`.
        rotate: Mix the members at random after each analysis.
        keep_ensemble: Return every analysis ensemble in `Estimate.ensemble`.
        local: Analyse each place by itself, in linear time, instead of tapering covariances.
        tile: Let the variables in one box of this side share a local analysis.
        likelihood: Whether to compute it. An ETKF, and any local analysis, is faster without.
        inversion: `SubspaceInversion` or `PseudoInversion`, in place of the exact inverse.
        sampling: How the first ensemble and the model noise are drawn.
        perturbations: How observation errors are drawn, where the analysis needs draws.
        analysis: A global step of your own, from (ensemble, predicted, observation) to the new
            ensemble and the log-likelihood or None.
    """

    def __init__(
        self,
        members: int,
        inflation: Inflating = 1.0,
        localization: Localization | None = None,
        *,
        rotate: bool = False,
        keep_ensemble: bool = False,
        local: bool = False,
        tile: float | None = None,
        likelihood: bool = True,
        inversion: Inversion | None = None,
        sampling: Sampling | None = None,
        perturbations: Sampling | None = None,
        analysis: Callable[[Tensor, Tensor, Observation], Any] | None = None,
    ) -> None:
        super().__init__()
        self.members = check_count("members", members, 2, "one member has no spread")
        self.inflation = as_inflation(inflation)
        if not isinstance(inversion, Inversion | None):
            raise InputError("inversion must be SubspaceInversion() or PseudoInversion().")
        if not all(isinstance(each, Sampling | None) for each in (sampling, perturbations)):
            raise InputError('sampling and perturbations take a Sampling, as Sampling("variance").')
        self.localization = check_localization(localization)
        self.rotate = rotate
        self.keep_ensemble = keep_ensemble
        self.tile = None if tile is None else check_positive("tile", tile)
        cutoff = isinstance(localization, CorrelationCutoff | DistanceCutoff)
        self.local = local or cutoff or tile is not None
        self.likelihood = likelihood
        self.inversion = inversion
        self.sampling = sampling or Sampling()
        self.perturbations = perturbations or Sampling()
        self.analysis = analysis
        if analysis is not None and type(self).update is not EnsembleFilter.update:
            raise InputError(f"{type(self).__name__} has its own analysis: use EnsembleFilter.")
        if analysis is not None and (localization, inversion, self.local) != (None, None, False):
            raise InputError(
                "An analysis of your own is global, and inverts for itself. To localise it, "
                "subclass EnsembleFilter and call self.localise in update."
            )
        self.check_options()

    def check_options(self) -> None:
        """Refuse the options that this filter's analysis cannot honour."""
        if self.inversion is not None and self.localization is not None:
            raise InputError("An inversion is global: leave out either it or the localization.")

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        """The analysis of `ensemble` (..., members, c n), observed as `predicted`."""
        if self.analysis is None:
            raise InputError("EnsembleFilter needs analysis=, a function. Or use ETKF or EnKF.")
        return Analysis(*self.analysis(ensemble, predicted, observation))

    def prepare(self, run: Run) -> Run:
        """`run`, with the observation errors left unfactored if an inversion will handle them."""
        if self.inversion is None:
            return run
        system = run.system.replace(obs_noise=Unfactored(run.system.obs_noise))
        return dataclasses.replace(run, system=system)

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        return super().assimilate(self.prepare(run), belief)

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        if self.inversion is None and self.analysis is None:  # those have limits of their own
            warn_if_too_sharp(self, run, series)
        return series

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        tapered = self.localization is not None and not self.local
        return tapered * (3 * n * m + 3 * m * m), 0

    def start(self, run: Run) -> Belief:
        mean = run.prior_mean.unsqueeze(-2)
        ensemble = mean.expand(*mean.shape[:-2], self.members, -1)
        return {"ensemble": ensemble + self.sampling(run.system.prior.cov, ensemble, run.generator)}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        ensemble, noise = run.system.step(belief["ensemble"], time), run.system.model_noise
        if noise is not None:
            ensemble = ensemble + self.sampling(noise.at(time), ensemble, run.generator)
        return {**belief, "ensemble": ensemble}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        measure = partial(run.system.measure, time=observation.time)
        return self.condition(run, belief, observation, measure)

    def condition(
        self, run: Run, belief: Belief, observation: Observation, measure: Measure
    ) -> tuple[Belief, Series]:
        """Inflate, update and rotate `belief["ensemble"]`, which `measure` maps to predictions.

        Columns in `belief["earlier"]` are updated and rotated with it, but not inflated.
        """
        belief = self.inflation.before(run, belief, observation, measure)
        prior = belief["ensemble"]
        predicted = measure(prior)
        blocks = {"earlier": belief.get("earlier"), "probe": self.inflation.probe(run, prior)}
        others = {name: block for name, block in blocks.items() if block is not None}
        joint = torch.cat([prior, *others.values()], dim=-1) if others else prior
        joint, log_likelihood = self.update(run, joint, predicted, observation)
        if self.rotate:
            joint = observation.where_any(rotate(joint, run.generator), joint)
        if others:
            joint, *parts = joint.split([x.shape[-1] for x in (prior, *others.values())], -1)
            others = dict(zip(others, parts, strict=True))
        probe = others.pop("probe", None)
        belief = self.inflation.after({**belief, **others, "ensemble": joint}, prior, probe)
        fit = {"predicted_members": predicted}
        if self.likelihood and log_likelihood is not None:
            fit["log_likelihoods"] = log_likelihood
        if "inflation" in belief:
            fit["inflation"] = belief.pop("inflation")
        return belief, fit

    def report(self, belief: Belief) -> Series:
        ensemble = belief["ensemble"]
        return {"members": ensemble, **({"ensemble": ensemble} if self.keep_ensemble else {})}

    def localise(
        self, run: Run, predicted: Tensor, observation: Observation, local: bool = False
    ) -> Tapers | Domains | None:
        """The tapers or domains of this row, worked out anew only if the observations moved."""
        if self.localization is None:
            return None
        options = local or self.local, self.tile, self.likelihood
        return localise(run, predicted, observation, self.localization, *options)
