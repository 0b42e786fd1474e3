"""Learned dynamics, interchangeable with the physical models."""

from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.decoder import Decoder
from hybrida.surrogates.dense import MLP, Linear, Quadratic
from hybrida.surrogates.field import Field
from hybrida.surrogates.field_system import field_system
from hybrida.surrogates.hybrid import Hybrid
from hybrida.surrogates.polynomial import Polynomial
from hybrida.surrogates.season import Season
from hybrida.surrogates.stencil import CNN, Bilinear, LinearConv
from hybrida.surrogates.stiff import Semilinear

__all__ = [
    "CNN",
    "MLP",
    "Bilinear",
    "Decoder",
    "Field",
    "Hybrid",
    "Linear",
    "LinearConv",
    "Polynomial",
    "Quadratic",
    "Season",
    "Semilinear",
    "Surrogate",
    "field_system",
]
