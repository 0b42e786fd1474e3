"""Scores of estimates and forecasts."""

from hybrida.scores.skill import forecast_error, rmse, valid_time

__all__ = ["forecast_error", "rmse", "valid_time"]
