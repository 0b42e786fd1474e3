"""Describe the record that a run was trained on, and fit other records to that description."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.grid import Axis, Grid
from hybrida.data.inputs import Inputs
from hybrida.data.names import finder, folded, meaning, some
from hybrida.data.options import ReadOptions
from hybrida.data.spacing import JITTER, find_time_axis, require_memory
from hybrida.data.timeaxis import DAY, TimeAxis, describe_step, elapsed

Layout = Mapping[str, Any]

_DATED = ("seconds", "months")
_CELSIUS = ("c", "°c", "degc", "degreec", "degreesc", "celsius", "degreecelsius", "degreescelsius")
_SAME_UNITS = dict.fromkeys(_CELSIUS, "degC") | dict.fromkeys(("k", "kelvin", "degk"), "K")


def describe_grid(grid: Grid) -> dict[str, Any]:
    """The entries of a layout that describe `grid`."""
    axes = [vars(axis) | {"points": axis.points.tolist()} for axis in grid.axes]
    return {"shape": list(grid.shape), "grid": axes}


def describe_times(axis: TimeAxis) -> dict[str, Any]:
    """The entries of a layout that describe the time `axis`."""
    optional = {
        "origin": axis.origin,
        "continuous": axis.uneven,
        "episode": axis.labels is not None and axis.episode_name,
    }
    step = {"step": axis.step, "step_unit": axis.unit, "time_units": _time_units(axis)}
    return step | {key: value for key, value in optional.items() if value}


def describe_inputs(inputs: Inputs) -> dict[str, Any]:
    """The entry of a layout that describes `inputs`."""
    lists = {key: list(getattr(inputs, key)) for key in ("names", "units", "columns")}
    return lists | {"angles": dict(inputs.angles)}


def grid_of(layout: Layout) -> Grid:
    """The grid that `layout` describes."""
    axes = axes_of(layout)
    grid, _ = Grid.of(xr.DataArray(np.zeros(layout["shape"]), [(a.name, a.points) for a in axes]))
    return replace(grid, axes=tuple(axes))


def axes_of(layout: Layout) -> list[Axis]:
    """The spatial axes of `layout`."""
    return [Axis(**{**axis, "points": np.array(axis["points"])}) for axis in layout["grid"]]


def _time_units(axis: TimeAxis) -> str:
    """What numeric times count, where the file says so: "months" for "months since 1960"."""
    return str(axis.attrs.get("units", "")).partition(" since")[0]


def _kind(unit: str, counted: str) -> str:
    return "dates" if unit else f"numbers of {counted}" if counted else "plain numbers"


def describe_axes(axes: Sequence[Axis]) -> str:
    """The axes in words."""
    spans = [f"{len(a.points)} {a.name} from {a.points[0]} to {a.points[-1]}" for a in axes]
    return " x ".join(spans) or "plain columns"


def _unit(text: str) -> str:
    plain = "".join(text.split()).replace("_", "").replace("**", "").replace("^", "")
    return _SAME_UNITS.get(folded(plain), plain)


def match_variables(names: Sequence[str], units: Sequence[str], layout: Layout) -> list[int]:
    """For each variable of `layout`, its position among `names`."""
    order, find = [], finder(names)
    both = [meaning(name) for name in (*names, *layout["names"])]
    nameless = len(both) == 2 and {*both} & {"value", "state"}  # a long table's or a bare array's
    for name, unit in zip(layout["names"], layout["units"], strict=True):
        if (index := 0 if nameless else find(name)) is None:
            raise InputError(
                f"The run was trained on {name!r}, which is not among {some(names)}. Rename "
                "it in the file, or name a table's columns with data.names."
            )
        if unit and units[index] and _unit(unit) != _unit(units[index]):
            raise InputError(
                f"{name!r} is in {units[index]}, but the run was trained in {unit}. Convert it."
            )
        order.append(index)
    return order


def match_inputs(inputs: Inputs | None, layout: Layout) -> Inputs | None:
    """The `inputs` that `layout` has, in its order."""
    if (wanted := layout.get("inputs")) is None:
        return None
    names, columns = (inputs.names, inputs.columns) if inputs else ((), ())
    found = [*map(finder(columns), wanted["columns"])]
    if inputs is None or None in found:
        raise InputError(
            f"The run is driven by {wanted['columns'][found.index(None)]!r}, which is not among "
            f"the inputs ({some(columns) or 'none'}). Set data.inputs or data.inputs_path."
        )
    order = match_variables(names, inputs.units, wanted)
    return inputs.take(order, [index for index in found if index is not None])


def match_cells(grid: Grid, layout: Layout) -> tuple[Grid, np.ndarray]:
    """`grid` on the axes of `layout`, and the new place (n,) of each of its cells."""
    wanted = axes_of(layout)
    mismatch = InputError(
        f"The run was trained on {describe_axes(wanted)}, but this has "
        f"{describe_axes(grid.axes)}. Bring it to the same places, or train on this file."
    )
    if len(wanted) != len(grid.axes):
        raise mismatch
    roles, order = [axis.role for axis in grid.axes], list(range(len(wanted)))
    if sorted(roles) == sorted({axis.role for axis in wanted}):
        order = [roles.index(axis.role) for axis in wanted]
    elif sorted(names := [axis.name for axis in grid.axes]) == sorted(a.name for a in wanted):
        order = [names.index(axis.name) for axis in wanted]
    targets = {}
    for axis, index in zip(wanted, order, strict=True):
        target = targets[index] = _locate(grid.axes[index], axis)
        complete = grid.partial or len(target) == len(axis.points)
        if target.min() < 0 or len(np.unique(target)) < len(target) or not complete:
            raise mismatch
    if not wanted:
        return grid, np.arange(1)
    mesh = np.meshgrid(*(targets[index] for index in range(len(order))), indexing="ij")
    cells = np.ravel_multi_index([mesh[index] for index in order], layout["shape"]).ravel()
    placed = grid.cells.copy(data=cells[grid.cells.values])
    return replace(grid, axes=tuple(wanted), cells=placed), cells


def _locate(axis: Axis, trained: Axis) -> np.ndarray:
    """The index on `trained` of each point of `axis`, or -1."""
    if not (axis.given and trained.given):
        count = len(axis.points)
        return np.arange(count) if count == len(trained.points) else np.full(count, -1)
    if not (axis.numeric and trained.numeric):
        found = map(finder(trained.points.astype(str).tolist()), axis.points.astype(str).tolist())
        return np.array([-1 if index is None else index for index in found])
    points, known = axis.points.astype(np.float64), pd.Index(trained.points.astype(np.float64))
    if np.array_equal(points, known):
        return np.arange(len(points))
    tolerance = 0.01 * (np.diff(known).min() if len(known) > 1 else 0.01)  # float32 coordinates
    if trained.role == "lon":
        points = (points - known[0] + tolerance) % 360 + known[0] - tolerance
    if not known.is_unique:
        return np.full(len(points), -1)
    return known.get_indexer(points, method="nearest", tolerance=tolerance)


def match_times(
    axis: TimeAxis, layout: Layout, width: int, continuous: bool
) -> tuple[TimeAxis, np.ndarray]:
    """`axis` as the run of `layout` measures time, and the new row (T,) of each of its times.

    Args:
        width: The values in a row.
        continuous: Whether times that do not fit the run's step may stay as they are.
    """
    step, unit, same = layout["step"], layout["step_unit"], np.arange(len(axis.stamps))
    axis = replace(axis, origin=layout.get("origin", axis.origin))
    trained = replace(axis, step=step, unit=unit, uneven=False)
    free = replace(axis, trained_interval=trained.seconds / (DAY if unit in _DATED else 1))
    if (axis.uneven or axis.step is None) and unit != "rows":  # so that a horizon means the same
        free = replace(free, step=trained.seconds, unit=unit and "seconds")
    if step is None or "rows" in (axis.unit, unit):  # no times on one side: a row is a step
        if axis.uneven and not continuous:
            raise uneven_error(axis)
        return free if layout.get("continuous") else axis, same
    counted = [_time_units(axis), layout["time_units"]]
    if bool(axis.unit) != bool(unit) or (all(counted) and counted[0] != counted[1]):
        raise InputError(
            f"Its times are {_kind(axis.unit, counted[0])}, but the run's were "
            f"{_kind(unit, counted[1])}. Convert them, or set data.time=false to "
            "take a row as a step."
        )
    if layout.get("continuous"):
        return free, same
    theirs = describe_step(step, unit)
    ratio = (axis.step or step) / step
    if axis.unit != unit and len(axis.stamps) <= 3 and axis.labels is None:
        # So few dates can pass for either: 1 July and 1 August are also 31 days apart.
        trial, rows = find_time_axis(axis.stamps, ReadOptions(step=theirs), 1, str)
        if np.array_equal(trial.stamps[rows], axis.stamps):
            return replace(trained, stamps=trial.stamps, phase=trial.phase), rows
    if axis.uneven:
        steps = np.concatenate([part.position(part.stamps) for part in trained.split()])
        rows, shortest = np.round(steps), _gaps(axis).min(initial=np.inf)
        fits = np.abs(steps - rows).max() <= JITTER and shortest > 0.8 * trained.seconds
    else:
        rows = round(ratio) * np.concatenate([np.arange(len(p.stamps)) for p in axis.split()])
        fits = axis.unit == unit and abs(ratio - round(ratio)) <= 5e-3 * ratio
        if fits and round(ratio) == 1:
            return replace(axis, step=axis.step or step), same
    if not fits and continuous:
        return free, same
    if not fits and axis.uneven:
        raise uneven_error(trained)
    if not fits:
        raise InputError(
            f"Its times step by {describe_step(axis.step, axis.unit)}, but the run was trained on "
            f"{theirs}. Set data.step='{theirs}' to move each time to the nearest such step."
        )
    length = int(sum(rows[own][-1] + 1 for _, own in axis.episodes))
    cause = f"The run's step of {theirs} makes {length:,} times."
    require_memory(length * (width + 1), cause, "Split the file.")
    return trained.spread(rows.astype(np.int64))


def uneven_error(axis: TimeAxis) -> InputError:
    """The refusal of the uneven `axis` by a model in discrete time, which takes `axis.step`."""
    gaps, usual = _gaps(axis), describe_step(axis.step, axis.unit)
    ratios = np.where(np.isinf(gaps), 1, gaps / axis.seconds)
    odd = int(np.argmax(np.abs(ratios - np.maximum(np.round(ratios), 1)) + 1e-3 * (ratios > 1.5)))
    return InputError(
        f"The times are not evenly spaced: {axis.describe(odd + 1)} comes "
        f"{describe_step(gaps[odd], axis.unit)} after the one before, and the model is in discrete "
        f"time. Set data.step='{usual}' to move each to the nearest row, or use a model in "
        "continuous time."
    )


def _gaps(axis: TimeAxis) -> np.ndarray:
    """The gap (T - 1,) after each time; infinite between episodes."""
    gaps = elapsed(axis.stamps[1:], axis.stamps[:-1])
    gaps[[rows.start - 1 for _, rows in axis.episodes[1:]]] = np.inf
    return gaps
