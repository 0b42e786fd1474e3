"""Scores of estimates, forecasts and free runs, and diagnostics of filters."""

from hybrida.scores.calibration import (
    crps,
    crps_ensemble,
    crps_gaussian,
    effective_sample_size,
    rank_histogram,
    spread_error,
)
from hybrida.scores.comparison import paired_interval
from hybrida.scores.free_run import (
    blow_up_share,
    lyapunov_spectrum,
    power_spectrum,
    wasserstein_distance,
)
from hybrida.scores.innovations import DivergenceWarning, divergence, innovation_statistics
from hybrida.scores.skill import forecast_error, rmse, valid_time

__all__ = [
    "DivergenceWarning",
    "blow_up_share",
    "crps",
    "crps_ensemble",
    "crps_gaussian",
    "divergence",
    "effective_sample_size",
    "forecast_error",
    "innovation_statistics",
    "lyapunov_spectrum",
    "paired_interval",
    "power_spectrum",
    "rank_histogram",
    "rmse",
    "spread_error",
    "valid_time",
    "wasserstein_distance",
]
