"""Water flooding of a flat oil reservoir."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.geometry import Grid
from hybrida.core.parameters import as_tensor, hold_physical
from hybrida.numerics.tridiagonal import solve_five_point

_WELL_INDEX = 2 * math.pi / math.log(0.2 / 0.01)
"""Peaceman's, for a well whose radius is a hundredth of a cell."""


class _Flow(NamedTuple):
    """On the grid: the pressure, the fluxes to the next row and column, and what is produced."""

    pressure: Tensor
    down: Tensor
    across: Tensor
    produced: Tensor


class Reservoir(nn.Module):
    """Incompressible oil and water in a closed rectangle. The state (..., n) is water saturation.

    Injectors share one pore volume of water per unit of time; producers are held at pressure 0.
    Relative permeabilities are quadratic. A call solves for the pressure once, in O(a b^3) on a
    grid (a, b), and moves the water upwind for `dt` in O(n dt) stable steps of cost O(n).

    Args:
        shape: The grid, whose n cells are flattened row by row.
        log_permeability: A number, or a field (..., n) that broadcasts against the state.
        injectors, producers: The wells' cells, as (row, column). By default one injector is in
            the middle, and a producer in each corner.
        viscosity_ratio: That of oil over that of water.
    """

    log_permeability: Tensor
    injectors: Tensor
    producers: Tensor

    def __init__(
        self,
        shape: Sequence[int] = (16, 16),
        log_permeability: Any = 0.0,
        injectors: Any = None,
        producers: Any = None,
        *,
        viscosity_ratio: float = 2.0,
        dt: float = 0.025,
    ) -> None:
        super().__init__()
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise InputError(f"shape must be (rows, columns), not {shape!r}.")
        self.geometry = Grid(shape)
        self.shape, self.n = self.geometry.shape, self.geometry.size
        self.viscosity_ratio = check_positive("viscosity_ratio", viscosity_ratio)
        self.dt = check_positive("dt", dt)
        hold_physical(self, log_permeability=log_permeability)
        self._check_field("log_permeability", self.log_permeability)
        a, b = self.shape
        corners = sorted({(row, column) for row in (0, a - 1) for column in (0, b - 1)})
        injectors = [(a // 2, b // 2)] if injectors is None else injectors
        producers = corners if producers is None else producers
        self.register_buffer("injectors", self._cells("injectors", injectors))
        self.register_buffer("producers", self._cells("producers", producers))
        wells = torch.cat([self.injectors, self.producers])
        if len(wells.unique()) < len(wells):
            raise InputError("Two wells share a cell: give each its own.")
        # No cell passes more than all that is injected, so this count is stable in any rock.
        levels = torch.linspace(0, 1, 1001, dtype=torch.float64)
        steepest = self._water_share(levels).diff().max().item() * 1000
        self.substeps = math.ceil(1.01 * steepest * self.n * self.dt)

    def forward(self, saturation: Tensor) -> Tensor:
        return self._transport(saturation, self._flow(saturation, self.log_permeability))

    def wells(self, saturation: Tensor) -> Tensor:
        """The data (..., m): each producer's oil rate, their water rates, the injectors' pressures.

        Rates are in pore volumes per unit of time. It serves as a `StateSpace`'s `observe`.
        """
        return self._read(saturation, self._flow(saturation, self.log_permeability))

    def well_locations(self) -> Tensor:
        """The places (m, 2) of the data that `wells` gives."""
        return self.geometry.coordinates[torch.cat([*[self.producers] * 2, self.injectors])]

    def history(self, log_permeability: Any, times: int) -> Tensor:
        """The well data (..., times, m) of rocks `log_permeability` (..., n), first full of oil."""
        rock = as_tensor(log_permeability, "log_permeability")
        self._check_field("log_permeability", rock)
        saturation = rock.new_zeros(*rock.shape[:-1], self.n)
        flow = self._flow(saturation, rock)
        rows = [self._read(saturation, flow)]
        for _ in range(check_count("times", times) - 1):
            saturation = self._transport(saturation, flow)
            flow = self._flow(saturation, rock)
            rows.append(self._read(saturation, flow))
        return torch.stack(rows, dim=-2)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, dt={self.dt}"

    def _mobilities(self, saturation: Tensor) -> tuple[Tensor, Tensor]:
        """That of the water, and of both fluids together."""
        saturation = saturation.clamp(0, 1)  # an analysis may have left the range
        water, oil = saturation.square(), 1 - saturation
        return water, water.addcmul(oil, oil, value=1 / self.viscosity_ratio)

    def _water_share(self, saturation: Tensor) -> Tensor:
        return torch.div(*self._mobilities(saturation))

    def _flow(self, saturation: Tensor, log_permeability: Tensor) -> _Flow:
        self._check_field("The saturation", saturation, uniform=False)
        # In float64: fluxes are small differences of pressures, and must balance in each cell.
        ease = log_permeability.double().exp() * self._mobilities(saturation.double())[1]
        ease = ease.unflatten(-1, self.shape)
        resistance = 1 / ease
        down = 2 / (resistance[..., :-1, :] + resistance[..., 1:, :])
        across = 2 / (resistance[..., :-1] + resistance[..., 1:])
        outlets = _WELL_INDEX * ease * self._marks(self.producers, ease)
        centre = outlets + _leaving(down, down, across, across)
        pressure = solve_five_point(centre, down, across, self._injection(ease).expand_as(ease))
        fluxes = -down * pressure.diff(dim=-2), -across * pressure.diff(dim=-1)
        return _Flow(*(part.to(saturation) for part in (pressure, *fluxes, outlets * pressure)))

    def _transport(self, saturation: Tensor, flow: _Flow) -> Tensor:
        filling = self.n * self.dt / self.substeps  # of one cell, by a unit flux in one substep
        down, across = flow.down * filling, flow.across * filling
        south, north, east, west = down.relu(), (-down).relu(), across.relu(), (-across).relu()
        loss = flow.produced * filling + _leaving(south, north, east, west)
        source = self._injection(loss) * filling
        field = saturation.unflatten(-1, self.shape)
        for _ in range(self.substeps):
            share = self._water_share(field)
            field = (field + source).addcmul(loss, share, value=-1)
            field[..., 1:, :].addcmul_(south, share[..., :-1, :])
            field[..., :-1, :].addcmul_(north, share[..., 1:, :])
            field[..., 1:].addcmul_(east, share[..., :-1])
            field[..., :-1].addcmul_(west, share[..., 1:])
        return field.flatten(-2)

    def _read(self, saturation: Tensor, flow: _Flow) -> Tensor:
        liquid = flow.produced.flatten(-2)[..., self.producers]
        water = liquid * self._water_share(saturation[..., self.producers])
        return torch.cat(
            [liquid - water, water, flow.pressure.flatten(-2)[..., self.injectors]], -1
        )

    def _marks(self, cells: Tensor, like: Tensor) -> Tensor:
        return like.new_zeros(self.n).index_fill(0, cells, 1).view(self.shape)

    def _injection(self, like: Tensor) -> Tensor:
        return self._marks(self.injectors, like) / len(self.injectors)

    def _cells(self, name: str, wells: Any) -> Tensor:
        places = as_tensor(wells, name)
        if places.ndim != 2 or places.shape[1] != 2 or not len(places):
            raise InputError(f"{name} must be a list of (row, column), with at least one well.")
        inside = (places == places.round()) & (places >= 0) & (places < torch.tensor(self.shape))
        if not inside.all():
            raise InputError(f"{name} must be whole cells of the grid {self.shape}, from (0, 0).")
        return (places[:, 0] * self.shape[1] + places[:, 1]).long()

    def _check_field(self, name: str, field: Tensor, uniform: bool = True) -> None:
        if field.shape[-1:] != (self.n,) and not (uniform and field.ndim == 0):
            raise InputError(
                f"{name} has shape {tuple(field.shape)}, but the grid {self.shape} needs "
                f"(..., {self.n}). Flatten it row by row."
            )


def _leaving(south: Tensor, north: Tensor, east: Tensor, west: Tensor) -> Tensor:
    """Each cell's total (..., a, b) of values given on the faces by which they leave it."""
    vertical = pad(south, (0, 0, 0, 1)) + pad(north, (0, 0, 1, 0))
    return vertical + pad(east, (0, 1)) + pad(west, (1, 0))
