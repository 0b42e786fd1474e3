"""The wind-driven surface layer of the ocean."""

from typing import Any

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.parameters import hold_physical
from hybrida.numerics.matrices import identity, matvec


class Ekman(ODE):
    """du/dt + coriolis k x u = d/dz (diffusion du/dz), for the horizontal current u(z).

    The state (..., 2 * levels) is the eastward current in equal layers from the surface down, then
    the northward one. The stress is drag |wind| wind at the surface, and zero at `depth`. The model
    is linear and is integrated exactly, so any `dt` is stable; a call costs O(levels^3).

    Args:
        diffusion: One number, or one for each of the `levels - 1` interfaces between layers.
        drag: The drag coefficient times the density of air over that of water.
        wind: Its eastward and northward parts.

    The defaults are in metres and seconds.
    """

    diffusion: Tensor
    drag: Tensor
    wind: Tensor
    coriolis: Tensor

    def __init__(
        self,
        levels: int = 20,
        depth: float = 40.0,
        dt: float = 3600.0,
        steps: int = 1,
        *,
        diffusion: Any = 0.02,
        drag: Tensor | float = 1.5e-6,
        wind: Any = (10.0, 10.0),
        coriolis: Tensor | float = 1.2e-4,
    ) -> None:
        super().__init__(2 * check_count("levels", levels, least=2), dt, steps)
        self.levels, self.thickness = levels, check_positive("depth", depth) / levels
        hold_physical(self, diffusion=diffusion, drag=drag, wind=wind, coriolis=coriolis)
        if self.diffusion.shape not in [(), (levels - 1,)] or (self.diffusion < 0).any():
            raise InputError(f"diffusion must be one number or {levels - 1}, and not negative.")
        if self.wind.shape != (2,) or self.coriolis == 0:
            raise InputError(
                "An Ekman layer needs a wind (east, north) and a coriolis other than 0."
            )

    @property
    def depths(self) -> Tensor:
        """The depth (levels,) of the middle of each layer."""
        return (torch.arange(self.levels).to(self.drag) + 0.5) * self.thickness

    def tendency(self, x: Tensor) -> Tensor:
        mixing, push = self._operators(x)
        u, v = x.split(self.levels, dim=-1)
        turning = self.coriolis.to(x) * torch.cat([v, -u], dim=-1)
        return torch.cat([u @ mixing, v @ mixing], dim=-1) + turning + push.flatten()

    def steady_state(self) -> Tensor:
        """The Ekman spiral (2 * levels,)."""
        return self._spiral(*self._operators(self.drag)).flatten()

    def advance(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        # Mixing and turning commute, and carry the departure from the spiral.
        time = x.new_full((1,), self.dt * self.steps) if dt is None else dt
        mixing, push = self._operators(x)
        spiral = self._spiral(mixing, push)
        departure = x.unflatten(-1, (2, self.levels)) - spiral
        u, v = (departure @ torch.linalg.matrix_exp(mixing * time.unsqueeze(-1))).unbind(-2)
        angle = self.coriolis.to(x) * time
        turned = [angle.cos() * u + angle.sin() * v, angle.cos() * v - angle.sin() * u]
        return torch.cat(turned, dim=-1) + spiral.flatten()

    def _operators(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The symmetric matrix of diffusion (levels, levels), and the wind's push (2, levels)."""
        layers = identity(self.levels, like)
        shear = layers.diff(dim=0) / self.thickness
        stress = (self.drag * self.wind.norm() * self.wind).to(like)
        mixing = -(shear.mT * self.diffusion.to(like)) @ shear
        return mixing, stress.unsqueeze(-1) * layers[0] / self.thickness

    def _spiral(self, mixing: Tensor, push: Tensor) -> Tensor:
        turning = self.coriolis.to(mixing) * identity(self.levels, mixing)
        rows = [torch.cat([mixing, turning], dim=-1), torch.cat([-turning, mixing], dim=-1)]
        return matvec(torch.cat(rows).inverse(), -push.flatten()).unflatten(-1, (2, -1))
