"""The Kalman smoother's backward pass, carried from one block of rows to the one before."""

from typing import Any

from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.core.estimate import Belief
from hybrida.methods.kalman.backward import smooth
from hybrida.methods.kalman.update import check_exact_observations
from hybrida.methods.method import Run, Series


class BackwardPass:
    """Makes `smoother` exact on a record that it gets block by block, last block first.

    Each block must start from the filter's state there. Until `later` is set the smoother only
    filters, which gives those states. One problem at a time: there are no batch axes.

    Attributes:
        later: The `misfit` of the next block's last state, which sums up all the rows after it.
            It is empty for the last block, and each call moves it back.
    """

    def __init__(self, smoother: Any) -> None:
        if smoother.draws:
            raise InputError("Joint draws need the whole record at once: use one block.")
        self.smoother, self.later = smoother, None
        smoother.finish = self._finish

    later: dict[str, Tensor] | None

    def _finish(self, run: Run, series: Series, belief: Belief) -> Series:
        check_exact_observations(run, series)
        if self.later is None:
            return series
        if self.later.keys() - {"misfit"}:
            raise InputError("This smoothing was begun by an earlier version: start it afresh.")
        series, misfit = smooth(run, series, self.later.get("misfit"))
        self.later = {"misfit": misfit}
        return series
