"""The particle flow filter, which moves its particles instead of weighting them."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.errors import check_count, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.methods.ensemble.analysis import etkf_analysis
from hybrida.methods.ensemble.members import anomalies, deviation, inflate
from hybrida.methods.filter import Filter
from hybrida.methods.method import Run, Series
from hybrida.methods.particle.stein import stein_flow
from hybrida.numerics.derivatives import Function, value_and_jacobian
from hybrida.numerics.matrices import identity


class FlowAnalysis(NamedTuple):
    """The moved `ensemble` (..., members, n), and its `last_step` (...) in standard deviations."""

    ensemble: Tensor
    last_step: Tensor


def flow_analysis(
    ensemble: Tensor,
    observe: Function,
    observation: Observation,
    steps: int = 40,
    bandwidth: float = 1.0,
) -> FlowAnalysis:
    """Move `ensemble` (..., members, n) to the posterior of the Gaussian fitted to it.

    `observe` maps (..., n) to (..., m). It may be far from linear, and the posterior multimodal.
    """
    mean = ensemble.mean(-2, keepdim=True)
    start, modes = _standardise((ensemble - mean).double())

    def predict(particles: Tensor) -> Tensor:
        return observe(mean.unsqueeze(-2) + (particles @ modes.unsqueeze(-3)).to(mean))

    def misfit(particles: Tensor) -> tuple[Tensor, Tensor]:
        predicted, jacobian = value_and_jacobian(predict, particles)
        slopes = observation.whiten(jacobian.mT.flatten(-3, -2)).unflatten(-2, start.shape[-2:])
        return observation.departures(predicted).double(), slopes.double()

    moved, last_step = stein_flow(start, misfit, steps, bandwidth)
    return FlowAnalysis(mean + (moved @ modes).to(mean), last_step)


def _standardise(spread: Tensor) -> tuple[Tensor, Tensor]:
    """Write `spread` as coordinates (..., members, k) of unit covariance, times modes (..., k, n).

    k is the smaller of n and members - 1.
    """
    members, n = spread.shape[-2:]
    frame = torch.linalg.qr(anomalies(identity(members, spread)[:, : min(n, members - 1)]))[0]
    frame = frame * (members - 1) ** 0.5
    if members <= n + 1:
        return frame.expand(*spread.shape[:-1], -1), frame.mT @ spread / (members - 1)
    # A direction without spread borrows its coordinates from `frame`, and gets a mode of zero.
    scaled = spread / deviation(spread) + 1e-12 * frame
    white = torch.linalg.qr(anomalies(scaled))[0] * (members - 1) ** 0.5
    return white, white.mT @ spread / (members - 1)


class ParticleFlow(Filter):
    """Equally weighted particles that descend the Kullback-Leibler divergence to the posterior.

    The prior of each analysis is the Gaussian fitted to the forecast, so it is the observation
    operator whose nonlinearity is treated in full. With a linear one, the mean and covariance are
    the ETKF's. So is the likelihood, always. The gradient is that of the `steps` steps as taken.

    With k = min(n, members - 1), a step costs O(members k (members + k m)) and the operator's
    Jacobian at each particle.

    Args:
        members: The number of particles.
        inflation: Scales the forecast's spread before each analysis.
        steps: The steps of each analysis. The first half bring in the likelihood gradually.
        bandwidth: The kernel's width, as a multiple of sqrt(k) times Scott's.
        tolerance: `converged` says whether the last step was below this many standard deviations.
        keep_ensemble: Return every analysis ensemble in `Estimate.ensemble`.
    """

    differentiates = ("observe",)

    def __init__(
        self,
        members: int,
        inflation: Tensor | float = 1.0,
        *,
        steps: int = 40,
        bandwidth: float = 1.0,
        tolerance: float = 0.01,
        keep_ensemble: bool = False,
    ) -> None:
        super().__init__()
        self.members = check_count("members", members, 2, "one particle has no spread")
        self.inflation = Positive("inflation", inflation)
        self.steps = check_count("steps", steps)
        self.bandwidth = check_positive("bandwidth", bandwidth)
        self.tolerance = check_positive("tolerance", tolerance)
        self.keep_ensemble = keep_ensemble

    def start(self, run: Run) -> Belief:
        centres = run.prior_mean.unsqueeze(-2).expand(*run.y.shape[:-2], self.members, -1)
        draws = run.system.prior.cov.sample(centres, run.generator)
        return {"ensemble": centres + anomalies(draws)}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        return {"ensemble": run.system.noisy_step(belief["ensemble"], time, run.generator)}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        def observe(x: Tensor) -> Tensor:
            return run.system.measure(x, observation.time)

        forecast, observed = belief["ensemble"], observation.any[..., None, None]
        prior = inflate(forecast, torch.where(observed, self.inflation().to(forecast), 1))
        predicted = observe(prior)
        moved, last_step = flow_analysis(prior, observe, observation, self.steps, self.bandwidth)
        fit = {"predicted_members": predicted}
        evidence = etkf_analysis(prior[..., :1], predicted, observation).log_likelihood
        assert evidence is not None
        fit["log_likelihoods"] = evidence
        fit["converged"] = (last_step < self.tolerance) | ~observation.any
        return {"ensemble": torch.where(observed, moved, forecast)}, fit

    def report(self, belief: Belief) -> Series:
        summary = {"members": belief["ensemble"]}
        return summary | belief if self.keep_ensemble else summary
