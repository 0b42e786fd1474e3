"""Pass a gridded record's coordinates, calendar and land mask to the field model."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.core.geometry import Grid, Points
from hybrida.core.system import StateSpace
from hybrida.data import Record
from hybrida.data.grid import Axis
from hybrida.surrogates import Field
from hybrida.workflow.clock import beginning, clock_of, cycles
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.runs import console

Site = dict[str, Any]
"""Where and when a record lies, as tensors and plain values that a run can store."""

_UNRELATED = 20.0
"""The distance between places that have only names."""


def site_of(record: Record) -> Site | None:
    """The site of `record`; None unless it has fixed places."""
    if not record.shape or record.moving:
        return None
    geometry = _stations(record) if record.scattered else _cells(record)
    return {
        "sea": torch.from_numpy(~np.isnan(record.values).all(0)),
        "places": geometry.coordinates,
        "period": list(geometry.period),
        "rows": len(record.values),
        "clock": clock_of(record),
    }


def _cells(record: Record) -> Points:
    """A grid counts cells: the learned lengths vary from place to place, as its spacing may."""
    axes = record.grid.axes
    grid = Grid(record.shape, [*map(_circles_the_globe, axes)])
    spacing = torch.tensor([1.0 if axis.numeric else _UNRELATED for axis in axes])
    return Points(grid.coordinates * spacing, grid.period)


def _circles_the_globe(axis: Axis) -> bool:
    if axis.role != "lon" or not (axis.given and axis.numeric) or len(axis.points) < 3:
        return False
    return bool(0 < 360 - np.ptp(axis.points) <= 1.01 * np.diff(axis.points).max())


def _stations(record: Record) -> Points:
    """Scattered places, in units of the usual distance to the nearest neighbour."""
    from scipy.spatial import KDTree

    assert record.positions is not None  # scattered places have them
    places, names = record.positions[: math.prod(record.shape)], record.position_names
    latitude = np.radians(places[:, names.index("lat")].mean()) if "lat" in names else 0.0
    scale = np.array([np.cos(latitude) if name == "lon" else 1.0 for name in names])
    if "z" in names and len(names) > 1:  # heights come in a unit of their own
        spreads, z = (places * scale).std(0), names.index("z")
        scale[z] = np.delete(spreads, z).mean() / (spreads[z] or 1)
    distinct = np.unique(places * scale, axis=0)
    if len(distinct) > 1:
        scale /= np.median(KDTree(distinct).query(distinct, 2)[0][:, 1])
    period = [360 * float(s) if n == "lon" else None for n, s in zip(names, scale, strict=True)]
    return Points((places - places.mean(0)) * scale, period)


def make_field(spec: Spec, site: Site | None) -> Field:
    """The untrained field of `spec`. With `system.ring`, its last axis wraps around."""
    if site is None:
        raise InputError(
            "A field needs a file with a grid or with fixed stations: give data.path=FILE. For a "
            "table of plain columns, use experiment=series."
        )
    node, period = spec.surrogate, site["period"]
    if spec.system.ring:
        period = [*period[:-1], float(site["places"][:, -1].max()) + 1]
    if node["season"] is not None and node["season"]["periods"] is None:
        node = node | {"season": node["season"] | {"periods": cycles(site["clock"], site["rows"])}}
    context = {"geometry": Points(site["places"], period), "sea": site["sea"], **site["clock"]}
    return spec.build(node, **context)


def dated(system: StateSpace, record: Record) -> StateSpace:
    """`system`, whose season if it has one is moved to begin at the first time of `record`."""
    if not isinstance(field := system.dynamics, Field):
        return system
    if field.season.waves and record.time_axis.unit == "rows" != field.season.unit:
        raise InputError(
            f"{record.source} has no times, so its season is unknown. Give it the kind of times "
            "that the run was trained on."
        )
    if field.season.waves:
        field.season.start_at(**beginning(record))
    if stray := int((~np.isnan(np.delete(record.values, field.cells.cpu().numpy(), 1))).sum()):
        console.note(f"{stray:,} values lie in cells that the run never saw, and are left out.")
    return system


def on_sea(system: StateSpace, values: Tensor) -> Tensor:
    """`values` (..., m) with NaN in the columns that `system` takes for land."""
    if not isinstance(system.dynamics, Field):
        return values
    cells = system.dynamics.cells
    return torch.full_like(values, torch.nan).index_copy(-1, cells, values[..., cells])
