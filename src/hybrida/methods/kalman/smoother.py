"""The Kalman smoother."""

from torch import Tensor

from hybrida.core.errors import check_count
from hybrida.core.estimate import Belief
from hybrida.methods.kalman.backward import Cycle, keep, smooth
from hybrida.methods.kalman.filter import KalmanFilter
from hybrida.methods.kalman.steady import smooth_linear
from hybrida.methods.method import Run, Series


class KalmanSmoother(KalmanFilter):
    """Each state given all the rows; extended where the system is nonlinear.

    A backward pass in square-root form follows the filter. It needs no model noise, and keeps
    O(T n^2) numbers.

    Args:
        inflation: As for `KalmanFilter`. The backward pass counts it as model noise.
        draws: How many whole trajectories to draw from the joint posterior of all the states.
            They are returned as `Estimate.ensemble`, (..., T, draws, n).
    """

    def __init__(self, inflation: Tensor | float = 1.0, *, draws: int = 0) -> None:
        super().__init__(inflation)
        self.draws = check_count("draws", draws, 0)

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        return super().matrices(n, m)[0], 10 * n * n + 3 * self.draws * n

    def _keep(self, run: Run, cycle: Cycle) -> Series:
        return keep(run, cycle)

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        series = super().finish(run, series, belief)
        if not self.draws and (smoothed := smooth_linear(run, series)):
            return smoothed
        return smooth(run, series, draws=self.draws, native=self.runs_natively(run))[0]
