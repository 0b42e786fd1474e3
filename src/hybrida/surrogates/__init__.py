"""Learned dynamics, interchangeable with the physical models."""

from hybrida.surrogates.autoregressive import Autoregressive
from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.cascade import Cascade
from hybrida.surrogates.decoder import Decoder
from hybrida.surrogates.dense import MLP, Feedback, Linear, Quadratic
from hybrida.surrogates.error_state import with_error_state
from hybrida.surrogates.field import Field
from hybrida.surrogates.field_system import field_system
from hybrida.surrogates.gated import Gated
from hybrida.surrogates.hybrid import Hybrid
from hybrida.surrogates.level import Level
from hybrida.surrogates.polynomial import Polynomial
from hybrida.surrogates.prior import LearnedPrior
from hybrida.surrogates.readout import Readout
from hybrida.surrogates.season import Season
from hybrida.surrogates.seasonal_mean import SeasonalMean, with_season
from hybrida.surrogates.stencil import CNN, Bilinear, LinearConv
from hybrida.surrogates.stiff import Semilinear

__all__ = [
    "CNN",
    "MLP",
    "Autoregressive",
    "Bilinear",
    "Cascade",
    "Decoder",
    "Feedback",
    "Field",
    "Gated",
    "Hybrid",
    "LearnedPrior",
    "Level",
    "Linear",
    "LinearConv",
    "Polynomial",
    "Quadratic",
    "Readout",
    "Season",
    "SeasonalMean",
    "Semilinear",
    "Surrogate",
    "field_system",
    "with_error_state",
    "with_season",
]
