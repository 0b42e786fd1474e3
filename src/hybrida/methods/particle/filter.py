"""The bootstrap particle filter."""

import math

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_choice, check_count
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.methods.filter import Filter
from hybrida.methods.method import Run, Series
from hybrida.methods.particle.resampling import RESAMPLERS, heavy_tails, kernel_noise


def particle_analysis(
    log_weights: Tensor, predicted: Tensor, observation: Observation
) -> tuple[Tensor, Tensor]:
    """Bayes' rule for particles that would show the observer `predicted` (..., members, m).

    Returns the new normalised `log_weights` (..., members), and the row's log-likelihood (...).
    """
    joint = log_weights - observation.departures(predicted, apart=True).square().sum(-1) / 2
    return joint.log_softmax(-1), observation.log_density(-2 * joint.logsumexp(-1))


def weighted_moments(ensemble: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance (..., n) of `ensemble` (..., members, n) under `weights`."""
    weights = weights.unsqueeze(-2)
    mean = weights @ ensemble
    return mean.squeeze(-2), (weights @ (ensemble - mean).square()).squeeze(-2)


class ParticleFilter(Filter):
    """Weighted runs of the model, which tend to the exact posterior as their number grows.

    The number needed grows exponentially with the number of informative observations in a row.
    Without jitter, the likelihood's estimate is unbiased; its logarithm is a little too low.

    Args:
        members: The number of particles.
        resampling: systematic or residual.
        threshold: Resample when the effective sample size falls below this share of `members`.
        jitter: Moves every copy that resampling makes, by this multiple of Scott's bandwidth.
            A model without noise needs it, or its particles end up as one.
        kernel: The jitter's law: gaussian, or heavy, which has the same covariance and longer
            tails, and keeps a small cloud from losing the truth.
        gradient: pathwise differentiates the computation with the choice of parents held fixed.
            It ignores how that choice depends on the parameters, so it is biased however many
            particles there are. score adds that dependence (Scibior et al.): the bias then
            vanishes with many particles, but the variance is larger. The values are the same.
        keep_ensemble: Return the particles in `Estimate.ensemble`. `weights` is always returned.
    """

    def __init__(
        self,
        members: int,
        *,
        resampling: str = "systematic",
        threshold: float = 0.5,
        jitter: Tensor | float = 0.0,
        kernel: str = "gaussian",
        gradient: str = "pathwise",
        keep_ensemble: bool = False,
    ) -> None:
        super().__init__()
        self.members = check_count("members", members, 2, "one particle has no spread")
        self.resampling = check_choice("resampling", resampling, RESAMPLERS)
        if not 0 <= threshold <= 1:
            raise InputError(f"threshold is a share of members, from 0 to 1, not {threshold!r}.")
        self.threshold = float(threshold)
        self.jitter = Positive("jitter", jitter, zero=True)
        self._regularised = bool(self.jitter() > 0)
        self.kernel = check_choice("kernel", kernel, ("gaussian", "heavy"))
        self.gradient = check_choice("gradient", gradient, ("pathwise", "score"))
        self.keep_ensemble = keep_ensemble

    def start(self, run: Run) -> Belief:
        centres = run.prior_mean.unsqueeze(-2).expand(*run.y.shape[:-2], self.members, -1)
        return {
            "ensemble": centres + run.system.prior.cov.sample(centres, run.generator),
            "log_weights": centres.new_full(centres.shape[:-1], -math.log(self.members)),
        }

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        # Resampling only adds noise, so it waits until the analysis has been reported.
        ensemble, log_weights = self._resample(run, belief["ensemble"], belief["log_weights"])
        ensemble = run.system.noisy_step(ensemble, time, run.generator)
        return {"ensemble": ensemble, "log_weights": log_weights}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        predicted = run.system.measure(belief["ensemble"], observation.time)
        mean, var = weighted_moments(predicted, belief["log_weights"].softmax(-1))
        log_weights, evidence = particle_analysis(belief["log_weights"], predicted, observation)
        fit = {"predicted_mean": mean, "predicted_var": var, "log_likelihoods": evidence}
        return belief | {"log_weights": log_weights}, fit

    def report(self, belief: Belief) -> Series:
        weights = belief["log_weights"].softmax(-1)
        mean, var = weighted_moments(belief["ensemble"], weights)
        kept = {"ensemble": belief["ensemble"]} if self.keep_ensemble else {}
        return {"mean": mean, "var": var, "weights": weights} | kept

    def _resample(self, run: Run, ensemble: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """New particles and weights for the problems that are due; the others keep theirs."""
        weights = log_weights.detach().exp()
        parents = RESAMPLERS[self.resampling](weights, run.generator)
        children = ensemble.take_along_dim(parents.unsqueeze(-1), dim=-2)
        if self._regularised:
            is_copy = parents.diff(prepend=parents[..., :1] - 1) == 0
            noise = kernel_noise(ensemble, log_weights, run.generator)
            if self.kernel == "heavy":
                noise = heavy_tails(noise, run.generator)
            children = children + self.jitter().to(noise) * is_copy.unsqueeze(-1) * noise
        equal = torch.full_like(log_weights, -math.log(self.members))
        if self.gradient == "score":
            inherited = log_weights.gather(-1, parents)
            equal = equal + (inherited - inherited.detach())
        effective = 1 / weights.square().sum(-1, keepdim=True)
        # The margin keeps rounding from making equal weights look uneven.
        due = effective < (1 - 1e-5) * self.threshold * self.members
        return children.where(due.unsqueeze(-1), ensemble), equal.where(due, log_weights)
