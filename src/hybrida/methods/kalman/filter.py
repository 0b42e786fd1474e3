"""The Kalman filter, extended by autograd Jacobians where the system is nonlinear."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.methods.filter import Filter
from hybrida.methods.method import Run, Series
from hybrida.numerics.derivatives import value_and_jacobian
from hybrida.numerics.matrices import cholesky, cholesky_log_det, identity, matvec, symmetrise


class KalmanAnalysis(NamedTuple):
    """The posterior `mean` (..., n) and `cov` (..., n, n), and the row's `log_likelihood` (...).

    A smoother also needs that likelihood's `score` (..., n) and `information` (..., n, n) with
    respect to the forecast mean, and `retained` = I - K H (..., n, n).
    """

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    score: Tensor
    information: Tensor
    retained: Tensor


def kalman_analysis(
    mean: Tensor, cov: Tensor, predicted: Tensor, jacobian: Tensor, observation: Observation
) -> KalmanAnalysis:
    """Condition N(`mean` (..., n), `cov` (..., n, n)) on one row of observations.

    `predicted` (..., m) is the observed mean, and `jacobian` (..., m, n) the operator's slope.
    Works in float64 and in Joseph's form, which keeps the covariance positive.
    """
    slope = observation.whiten(jacobian.mT).mT.double()
    departure = observation.departures(predicted.unsqueeze(-2)).squeeze(-2).double()
    prior = cov.double()
    factor = cholesky(identity(slope.shape[-2], slope) + slope @ prior @ slope.mT)
    weighted = torch.cholesky_solve(slope, factor)
    gain = prior @ weighted.mT
    retained = identity(mean.shape[-1], gain) - gain @ slope
    white = torch.linalg.solve_triangular(factor, departure.unsqueeze(-1), upper=False)
    parts = (
        mean + matvec(gain, departure),
        symmetrise(retained @ prior @ retained.mT + gain @ gain.mT),
        observation.log_density(white.square().sum((-2, -1)), cholesky_log_det(factor)),
        matvec(weighted.mT, departure),
        slope.mT @ weighted,
        retained,
    )
    return KalmanAnalysis(*(part.to(mean.dtype) for part in parts))


class KalmanFilter(Filter):
    """The exact filter of a linear Gaussian system, and the extended filter of any other.

    Costs O(n^3 + m^3) a row. `inflation` scales the forecast's standard deviations before each
    analysis.
    """

    def __init__(self, inflation: Tensor | float = 1.0) -> None:
        super().__init__()
        self.inflation = Positive("inflation", inflation)

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        return 6 * n * n + 3 * n * m + 2 * m * m, 0

    def start(self, run: Run) -> Belief:
        mean = run.prior_mean
        return {"mean": mean, "cov": run.system.prior.cov.dense(mean).expand(*mean.shape, -1)}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        mean, tangent = value_and_jacobian(lambda x: run.system.step(x, time), belief["mean"])
        cross = tangent @ belief["cov"]
        cov = symmetrise(cross @ tangent.mT)
        if run.system.model_noise is not None:
            cov = cov + run.system.model_noise.at(time).dense(mean)
        return {"mean": mean, "cov": cov, "tangent": tangent}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        mean = belief["mean"]
        factor = torch.where(observation.any, self.inflation().to(mean), 1)
        cov = belief["cov"] * factor[..., None, None].square()
        predicted, slope = value_and_jacobian(
            lambda x: run.system.measure(x, observation.time), mean
        )
        analysis = kalman_analysis(mean, cov, predicted, slope, observation)
        fit = {
            "predicted_mean": predicted,
            "predicted_var": (slope @ cov * slope).sum(-1),
            "log_likelihoods": analysis.log_likelihood,
        }
        return {"mean": analysis.mean, "cov": analysis.cov}, fit | self._keep(belief, analysis)

    def report(self, belief: Belief) -> Series:
        # A copy: a view of the diagonal would keep every covariance of the run in memory.
        return {"mean": belief["mean"], "var": belief["cov"].diagonal(dim1=-2, dim2=-1).clone()}

    def _keep(self, forecast: Belief, analysis: KalmanAnalysis) -> Series:
        """What a subclass wants to keep of each cycle."""
        return {}
