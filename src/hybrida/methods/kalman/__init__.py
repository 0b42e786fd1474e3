"""Methods that carry a mean and a covariance."""

from hybrida.methods.kalman.filter import KalmanFilter
from hybrida.methods.kalman.interpolation import OptimalInterpolation
from hybrida.methods.kalman.reduced import ReducedRankFilter
from hybrida.methods.kalman.smoother import KalmanSmoother
from hybrida.methods.kalman.sparse import SparseKalmanFilter, SparseKalmanSmoother
from hybrida.methods.kalman.unscented import UnscentedKalmanFilter
from hybrida.methods.kalman.update import kalman_analysis

__all__ = [
    "KalmanFilter",
    "KalmanSmoother",
    "OptimalInterpolation",
    "ReducedRankFilter",
    "SparseKalmanFilter",
    "SparseKalmanSmoother",
    "UnscentedKalmanFilter",
    "kalman_analysis",
]
