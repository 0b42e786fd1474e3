"""Explicit one-step schemes for dx/dt = tendency(x), with states of shape (..., n)."""

from collections.abc import Callable

from torch import Tensor

Tendency = Callable[[Tensor], Tensor]


def euler(tendency: Tendency, x: Tensor, dt: float) -> Tensor:
    """One first-order step."""
    return x.add(tendency(x), alpha=dt)


def midpoint(tendency: Tendency, x: Tensor, dt: float) -> Tensor:
    """One second-order step."""
    return x.add(tendency(euler(tendency, x, dt / 2)), alpha=dt)


def rk4(tendency: Tendency, x: Tensor, dt: float) -> Tensor:
    """One step of the classical fourth-order Runge-Kutta scheme."""
    k1 = tendency(x)
    k2 = tendency(x.add(k1, alpha=dt / 2))
    k3 = tendency(x.add(k2, alpha=dt / 2))
    k4 = tendency(x.add(k3, alpha=dt))
    return x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=dt / 6)


INTEGRATORS = {"euler": euler, "midpoint": midpoint, "rk4": rk4}
