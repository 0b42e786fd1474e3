"""Learning a system from observations. Only `fit` needs Lightning, and loads it when called."""

from hybrida.learning.objectives import (
    AnalysisForecast,
    FilterLikelihood,
    Objective,
    Regression,
)

__all__ = ["AnalysisForecast", "FilterLikelihood", "Objective", "Regression"]
