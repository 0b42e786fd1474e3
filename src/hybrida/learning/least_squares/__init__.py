"""Fitting a free simulation to a record by least squares, for models with few weights."""

from hybrida.learning.least_squares.marquardt import LevenbergMarquardt
from hybrida.learning.least_squares.subspace import start_from_subspace

__all__ = ["LevenbergMarquardt", "start_from_subspace"]
