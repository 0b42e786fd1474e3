"""One-step schemes for dx/dt = tendency(x), with states of shape (..., n)."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from hybrida.numerics.newton import newton
from hybrida.numerics.transforms import reused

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


_ROOT6 = math.sqrt(6)
_RADAU = [
    [(88 - 7 * _ROOT6) / 360, (296 - 169 * _ROOT6) / 1800, (-2 + 3 * _ROOT6) / 225],
    [(296 + 169 * _ROOT6) / 1800, (88 + 7 * _ROOT6) / 360, (-2 - 3 * _ROOT6) / 225],
    [(16 - _ROOT6) / 36, (16 + _ROOT6) / 36, 1 / 9],
]


def radau(tendency: Tendency, x: Tensor, dt: float) -> Tensor:
    """One step of the implicit fifth-order scheme Radau IIA, for stiff equations.

    It is L-stable: no decay is too fast for `dt` (Hairer and Wanner, "Solving Ordinary Differential
    Equations II"). Costs O(n^3) a state. The result is NaN where the step is too long to solve.
    """
    weights = dt * x.new_tensor(_RADAU)

    def residual(stages: Tensor) -> Tensor:
        stages = stages.unflatten(-1, (3, -1))
        rates = torch.stack([tendency(stage) for stage in stages.unbind(-2)], -2).to(x.dtype)
        return (stages - x.unsqueeze(-2) - weights @ rates).flatten(-2)

    return newton(residual, x.tile(3))[..., -x.shape[-1] :]


INTEGRATORS = {"euler": euler, "midpoint": midpoint, "rk4": rk4, "radau": radau}


def integrate(scheme: str, tendency: Tendency, x: Tensor, dt: float, steps: int) -> Tensor:
    """So many `steps` of length `dt` from `x`, by the `scheme` of `INTEGRATORS`."""
    step = reused(partial(INTEGRATORS[scheme], reused(tendency), dt=dt))
    for _ in range(steps):
        x = step(x)
    return x


_CONTOUR_POINTS = 16


class ETDRK4:
    """The fourth-order scheme of Cox and Matthews for dv/dt = `rates` v + nonlinear(v).

    `rates` (..., k) are real. The linear part is integrated exactly, so however fast it damps, it
    does not limit the step `dt`. The weights are worked out in float64 and held in `dtype`.
    """

    def __init__(self, rates: Tensor, dt: Tensor | float, dtype: torch.dtype) -> None:
        centre = dt * rates.double()
        # Each weight's formula loses all its digits near zero. Its mean over a circle in the
        # complex plane is the same number, and loses none (Kassam and Trefethen).
        angles = torch.arange(0.5, _CONTOUR_POINTS, dtype=centre.dtype, device=centre.device)
        z = centre.unsqueeze(-1) + torch.exp(1j * math.pi / _CONTOUR_POINTS * angles)
        half = torch.exp(z / 2)
        phi1 = (half * half - 1) / z
        phi2 = (phi1 - 1) / z
        phi3 = (phi2 - 0.5) / z
        weights = [(half - 1) / z, phi1 - 3 * phi2 + 4 * phi3, 2 * phi2 - 4 * phi3, 4 * phi3 - phi2]
        means = dt * torch.stack(weights).real.mean(-1)
        self._stage, self._first, self._middle, self._last = means.to(dtype)
        self._half_decay, self._decay = (centre / 2).exp().to(dtype), centre.exp().to(dtype)

    def step(self, nonlinear: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        """Advance `v` (..., k) by one step, with four calls of `nonlinear`."""
        decayed = self._half_decay * v
        k1 = nonlinear(v)
        midway = decayed.addcmul(self._stage, k1)
        k2 = nonlinear(midway)
        k3 = nonlinear(decayed.addcmul(self._stage, k2))
        k4 = nonlinear((self._half_decay * midway).addcmul(self._stage, 2 * k3 - k1))
        v = (self._decay * v).addcmul(self._first, k1)
        return v.addcmul(self._middle, k2 + k3).addcmul(self._last, k4)


def exponential_steps(
    rates: Tensor, nonlinear: Tendency, v: Tensor, lengths: Iterable[Tensor | float]
) -> Tensor:
    """Advance `v` (..., k) by a step of `ETDRK4` for each of `lengths`: numbers, or (..., 1)."""
    last = None
    for length in lengths:
        if length is not last:
            scheme, last = ETDRK4(rates, length, v.dtype), length
        v = scheme.step(nonlinear, v)
    return v
