"""A wind-driven ocean in a square basin: the double gyre of Sakov and Oke (2008)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.core.dynamics import ODE
from hybrida.core.errors import check_count
from hybrida.core.geometry import Grid
from hybrida.core.parameters import hold_physical


class QuasiGeostrophic(ODE):
    """q_t = -psi_x - advection J(psi, q) - friction L^3 psi - wind sin(2 pi y) on the unit square.

    L is the Laplacian, q = L psi - froude psi, and J(a, b) = a_x b_y - a_y b_x. The state is the
    stream function psi at `size` by `size` points, row by row from the south-west corner. On the
    walls psi, L psi and L^2 psi are zero, whatever the state holds there.

    Differences are of second order, and J is Arakawa's, which conserves energy and enstrophy. Psi
    follows from q exactly, by sine transforms. They are matrix products, so a step costs
    O(size^3), which on grids of a few hundred points a side is less than by FFT.
    """

    froude: Tensor
    advection: Tensor
    friction: Tensor
    wind: Tensor
    sines: Tensor

    def __init__(
        self,
        size: int = 129,
        dt: float = 1.25,
        steps: int = 4,
        *,
        froude: Tensor | float = 1600.0,
        advection: Tensor | float = 1e-5,
        friction: Tensor | float = 2e-12,
        wind: Tensor | float = 2 * math.pi,
    ) -> None:
        self.size = check_count("size", size, least=4)
        super().__init__(size**2, dt, steps)
        hold_physical(self, froude=froude, advection=advection, friction=friction, wind=wind)
        waves = torch.arange(1, size - 1, dtype=torch.float64)
        sines = torch.outer(waves, waves * math.pi / (size - 1)).sin()
        self.register_buffer("sines", sines * (2 / (size - 1)) ** 0.5, persistent=False)

    @property
    def geometry(self) -> Grid:
        """Where the variables sit, in cells."""
        return Grid((self.size, self.size))

    def tendency(self, x: Tensor) -> Tensor:
        cells, sines = self.size - 1, self.sines.to(x)
        angles = torch.arange(1, cells, dtype=x.dtype, device=x.device) * (math.pi / cells)
        psi = _walled(x.unflatten(-1, (self.size, self.size))[..., 1:-1, 1:-1])
        # These differences take the cell as their unit, which the powers of `cells` make up for.
        zeta = _walled(_laplacian(psi))
        rate = (
            _across(psi[..., 1:-1, :]) * (-cells / 2)
            - _arakawa(psi, zeta) * (self.advection.to(x) * cells**4 / 12)
            - _laplacian(_walled(_laplacian(zeta))) * (self.friction.to(x) * float(cells) ** 6)
            - self.wind.to(x) * (2 * angles).sin().unsqueeze(-1)
        )
        squares = (2 * cells * (angles / 2).sin()).square()
        waves = sines @ rate @ sines * (-1 / (squares + squares.unsqueeze(-1) + self.froude.to(x)))
        return _walled(sines @ waves @ sines).flatten(-2)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        inside = x.unflatten(-1, (self.size, self.size))[..., 1:-1, 1:-1]
        return super().advance(_walled(inside).flatten(-2), **row)


def _walled(inside: Tensor) -> Tensor:
    return pad(inside, (1, 1, 1, 1))


def _across(a: Tensor) -> Tensor:
    return a[..., 2:] - a[..., :-2]


def _along(a: Tensor) -> Tensor:
    return a[..., 2:, :] - a[..., :-2, :]


def _laplacian(a: Tensor) -> Tensor:
    around = a[..., 2:, 1:-1] + a[..., :-2, 1:-1] + a[..., 1:-1, 2:] + a[..., 1:-1, :-2]
    return around.sub(a[..., 1:-1, 1:-1], alpha=4)


def _arakawa(a: Tensor, b: Tensor) -> Tensor:
    """Twelve times J(a, b) inside the walls: the sum of its advective and its two flux forms."""
    ax, ay, bx, by = _across(a), _along(a), _across(b), _along(b)
    eastward = (a[..., 1:-1, :] * by).addcmul(b[..., 1:-1, :], ay, value=-1)
    northward = (b[..., 1:-1] * ax).addcmul(a[..., 1:-1], bx, value=-1)
    fluxes = (_across(eastward) + _along(northward)).addcmul(ax[..., 1:-1, :], by[..., 1:-1])
    return fluxes.addcmul(ay[..., 1:-1], bx[..., 1:-1, :], value=-1)
