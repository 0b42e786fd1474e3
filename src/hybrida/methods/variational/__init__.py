"""Methods that minimise a cost function."""

from hybrida.methods.variational.var4d import Var4D
from hybrida.numerics.least_squares import GaussNewton

__all__ = ["GaussNewton", "Var4D"]
