"""The Kalman smoother."""

import torch

from hybrida.core.estimate import Belief
from hybrida.methods.kalman.filter import KalmanAnalysis, KalmanFilter
from hybrida.methods.method import Run, Series
from hybrida.numerics.matrices import matvec

_KEPT = ("cov", "score", "information", "retained", "tangent")


class KalmanSmoother(KalmanFilter):
    """Each state given all the rows; extended where the system is nonlinear.

    The backward pass is that of Bryson and Frazier, which inverts no forecast covariance and so
    needs no model noise. Keeps O(T n^2) numbers.
    """

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        return super().matrices(n, m)[0], 10 * n * n

    def _keep(self, forecast: Belief, analysis: KalmanAnalysis) -> Series:
        # The first row has no step before it, and the backward pass never uses its tangent.
        parts = analysis._asdict() | {"tangent": forecast.get("tangent", analysis.retained)}
        return {name: parts[name] for name in _KEPT}

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        rows = [series["mean"], *(series.pop(name) for name in _KEPT)]
        steps = list(zip(*(values.unbind(run.time_axis) for values in rows), strict=True))
        # The slope and curvature of the later rows' log-likelihood, about the current analysis.
        slope, curvature = torch.zeros_like(belief["mean"]), torch.zeros_like(belief["cov"])
        means, variances = [], []
        for mean, cov, score, information, retained, tangent in reversed(steps):
            means.append(mean + matvec(cov, slope))
            variances.append(cov.diagonal(dim1=-2, dim2=-1) - (cov @ curvature * cov).sum(-1))
            slope = matvec(tangent.mT, score + matvec(retained.mT, slope))
            curvature = tangent.mT @ (information + retained.mT @ curvature @ retained) @ tangent
        return series | {
            "filter_mean": series["mean"],
            "mean": torch.stack(means[::-1], dim=-2),
            "var": torch.stack(variances[::-1], dim=-2),
        }
