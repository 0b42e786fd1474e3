"""The Kalman smoother's backward pass, carried from one block of rows to the one before."""

from typing import Any

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.methods.kalman.smoother import KalmanSmoother
from hybrida.methods.method import Run, Series
from hybrida.numerics.matrices import matvec


class BackwardPass:
    """Makes `smoother` exact on a record that it gets block by block, last block first.

    Each block must start from the filter's state there. Until `later` is set the smoother only
    filters, which gives those states. One problem at a time: there are no batch axes.

    Attributes:
        later: The `score` (n,) and `information` (n, n) of all the rows after the next block, about
            its last analysis. It is empty for the last block, and each call moves it back.
    """

    def __init__(self, smoother: Any) -> None:
        self.smoother, self.later = smoother, None
        smoother.finish = self._finish

    later: dict[str, Tensor] | None

    def _finish(self, run: Run, series: Series, belief: Belief) -> Series:
        if self.later is None:
            return series
        rows = len(series["mean"])
        if self.later:  # they act as one more row, which observes the same state
            row = self.later | {"tangent": torch.eye(len(belief["cov"])).to(belief["cov"])}
            for name, values in series.items():
                series[name] = torch.cat([values, row.get(name, values[-1]).unsqueeze(0)])
        score, information = torch.zeros_like(belief["mean"]), torch.zeros_like(belief["cov"])
        for k in reversed(range(len(series["mean"]))):
            tangent = series["tangent"][k]
            onward = series["retained"][k] @ tangent
            score = matvec(tangent.mT, series["score"][k]) + matvec(onward.mT, score)
            information = onward.mT @ information @ onward
            information += tangent.mT @ series["information"][k] @ tangent
        self.later = {"score": score, "information": information}
        smoothed = KalmanSmoother.finish(self.smoother, run, series, belief)
        return {name: values[:rows] for name, values in smoothed.items()}
