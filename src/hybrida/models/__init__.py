"""Physical models. Their constants are frozen parameters: call `requires_grad_()` to learn one."""

from hybrida.models.advection import Advection
from hybrida.models.lorenz import Lorenz63, Lorenz96

__all__ = ["Advection", "Lorenz63", "Lorenz96"]
