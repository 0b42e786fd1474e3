"""Learned dynamics, interchangeable with the physical models."""

from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.decoder import Decoder
from hybrida.surrogates.dense import MLP, Linear, Quadratic
from hybrida.surrogates.hybrid import Hybrid
from hybrida.surrogates.stencil import CNN, Bilinear, LinearConv

__all__ = [
    "CNN",
    "MLP",
    "Bilinear",
    "Decoder",
    "Hybrid",
    "Linear",
    "LinearConv",
    "Quadratic",
    "Surrogate",
]
