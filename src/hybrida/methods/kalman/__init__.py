"""Methods that carry a mean and a covariance."""

from hybrida.methods.kalman.filter import KalmanFilter, kalman_analysis
from hybrida.methods.kalman.smoother import KalmanSmoother

__all__ = ["KalmanFilter", "KalmanSmoother", "kalman_analysis"]
