"""Describe the record that a run was trained on, and fit other records to that description."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.grid import Axis
from hybrida.data.names import finder, folded, meaning, some, without
from hybrida.data.spacing import regularize, require_memory
from hybrida.data.timeaxis import describe_step

if TYPE_CHECKING:
    from hybrida.data.record import Record

Layout = Mapping[str, Any]

_CELSIUS = ("c", "°c", "degc", "degreec", "degreesc", "celsius", "degreecelsius", "degreescelsius")
_SAME_UNITS = dict.fromkeys(_CELSIUS, "degC") | dict.fromkeys(("k", "kelvin", "degk"), "K")


def describe(record: Record) -> dict[str, Any]:
    """See `Record.layout`."""
    axis = record.time_axis
    return {
        "names": list(record.names),
        "units": list(record.units),
        "shape": list(record.shape),
        "grid": [
            {"name": a.name, "role": a.role, "points": a.points.tolist(), "given": a.given}
            for a in record.grid.axes
        ],
        "step": axis.step,
        "step_unit": axis.unit,
        "time_units": _time_units(record),
    }


def conform(record: Record, layout: Layout, keep_places: bool) -> Record:
    """See `Record.conform`."""
    try:
        record = _match_variables(record, layout)
        return _match_step(record if keep_places else _match_cells(record, layout), layout)
    except InputError as error:
        raise InputError(f"{record.source}: {error}") from None


def cell_indices(record: Record, layout: Layout, *, periodic: bool = False) -> np.ndarray:
    """Where the places of `record` lie on the grid of `layout`, in fractions of a cell.

    The result has the shape of `record.positions`, with one last entry for each axis of the grid,
    and 0 where a track has no position. A longitude that goes round the globe wraps, and so does
    every axis if `periodic`: an index between n - 1 and n lies between the last cell and the first.
    The outer halves of the other edge cells count as their centres.
    """
    axes = _axes(layout)
    if record.positions is None or not axes or {a.role for a in axes} - {*record.position_names}:
        raise InputError(
            f"{record.source}: To lie on the run's grid ({_outline(axes)}), observations need "
            f"those coordinates, and have {some(record.position_names) or 'none'}. Set data.place."
        )
    indices = []
    for axis in axes:
        given = record.positions[..., record.position_names.index(axis.role)]
        at, points = given, axis.points.astype(np.float64)
        margin = np.diff(points).max() / 2 if len(points) > 1 else 1e-6  # the edge cells' extent
        if periodic or axis.role == "lon":
            period = 360 if axis.role == "lon" else np.ptp(points) + 2 * margin
            if period - np.ptp(points) <= 2.02 * margin:
                points, margin = np.append(points, points[0] + period), 0.0
            at = (at - points[0] + margin) % period + points[0] - margin
        if (outside := (at < points[0] - margin) | (at > points[-1] + margin)).any():
            raise InputError(
                f"{record.source}: {record.labels[np.argwhere(outside)[0, -1]]} lies at "
                f"{axis.name}={given[outside][0]:g}, outside the run's grid ({_outline([axis])}). "
                "Remove it from the file."
            )
        indices.append(np.interp(at, points, np.arange(len(points))))
    return np.nan_to_num(np.stack(indices, axis=-1))


def _axes(layout: Layout) -> list[Axis]:
    return [Axis(**{**axis, "points": np.array(axis["points"])}) for axis in layout["grid"]]


def _time_units(record: Record) -> str:
    """What numeric times count, where the file says so: "months" for "months since 1960"."""
    return str(record.time_axis.attrs.get("units", "")).partition(" since")[0]


def _kind(unit: str, counted: str) -> str:
    return "dates" if unit else f"numbers of {counted}" if counted else "plain numbers"


def _outline(axes: Sequence[Axis]) -> str:
    spans = [f"{len(a.points)} {a.name} from {a.points[0]} to {a.points[-1]}" for a in axes]
    return " x ".join(spans) or "plain columns"


def _take(record: Record, columns: np.ndarray, **changes: Any) -> Record:
    """The record with its `columns` (m',) in that order; -1 gives a column of gaps."""

    def taken(array: np.ndarray | None, axis: int) -> Any:
        if array is None or np.array_equal(columns, np.arange(array.shape[axis])):
            return array
        result = np.take(array, columns, axis=axis)
        np.moveaxis(result, axis, 0)[columns < 0] = np.nan
        return result

    values, errors = taken(record.values, -1), taken(record.errors, -1)
    positions = taken(record.positions, -2)
    return replace(record, values=values, errors=errors, positions=positions, **changes)


def _unit(text: str) -> str:
    plain = "".join(text.split()).replace("_", "").replace("**", "").replace("^", "")
    return _SAME_UNITS.get(folded(plain), plain)


def _match_variables(record: Record, layout: Layout) -> Record:
    order, units, find = [], record.units, finder(record.names)
    both = [meaning(name) for name in (*record.names, *layout["names"])]
    nameless = len(both) == 2 and {*both} & {"value", "state"}  # a long table's or a bare array's
    for name, unit in zip(layout["names"], layout["units"], strict=True):
        if (index := 0 if nameless else find(name)) is None:
            raise InputError(
                f"The run was trained on {name!r}, which is not among {some(record.names)}. Rename "
                "it in the file, or name a table's columns with data.names."
            )
        if unit and units[index] and _unit(unit) != _unit(units[index]):
            raise InputError(
                f"{name!r} is in {units[index]}, but the run was trained in {unit}. Convert it."
            )
        order.append(index)
    names, size = tuple(record.names[index] for index in order), math.prod(record.shape)
    unused = without(record.names, names)
    notes = (*record.notes, f"the run does not use {some(unused)}") if unused else record.notes
    columns = np.add.outer(size * np.array(order), np.arange(size)).ravel()
    return _take(record, columns, names=names, notes=notes)


def _match_cells(record: Record, layout: Layout) -> Record:
    wanted, grid = _axes(layout), record.grid
    mismatch = InputError(
        f"The run was trained on {_outline(wanted)}, but this has {_outline(grid.axes)}. "
        "Bring it to the same places, or train on this file."
    )
    if len(wanted) != len(grid.axes):
        raise mismatch
    roles, order = [axis.role for axis in grid.axes], list(range(len(wanted)))
    if sorted(roles) == sorted({axis.role for axis in wanted}):
        order = [roles.index(axis.role) for axis in wanted]
    targets = {}
    for axis, index in zip(wanted, order, strict=True):
        target = targets[index] = _locate(grid.axes[index], axis)
        complete = grid.partial or len(target) == len(axis.points)
        if target.min() < 0 or len(np.unique(target)) < len(target) or not complete:
            raise mismatch
    if not wanted:
        return record
    mesh = np.meshgrid(*(targets[index] for index in range(len(order))), indexing="ij")
    shape = tuple(layout["shape"])
    cells = np.ravel_multi_index([mesh[index] for index in order], shape).ravel()
    columns = np.full((len(record.names), math.prod(shape)), -1)
    columns[:, cells] = np.arange(record.values.shape[1]).reshape(len(record.names), -1)
    grid = replace(grid, axes=tuple(wanted), cells=grid.cells.copy(data=cells[grid.cells.values]))
    record = _take(record, columns.ravel(), grid=grid)
    positions, names = grid.positions()
    if positions is None or record.scattered:
        return record
    return replace(record, positions=np.tile(positions, (len(columns), 1)), position_names=names)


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


def _match_step(record: Record, layout: Layout) -> Record:
    axis, step, unit = record.time_axis, layout["step"], layout["step_unit"]
    if step is None or "rows" in (axis.unit, unit):  # no times on one side: a row is a step
        return record
    if axis.unit != unit and axis.unit and unit and len(axis.stamps) <= 3:
        # So few dates can pass for either: 1 July and 1 August are also 31 days apart.
        trial, rows = regularize(axis.stamps, describe_step(step, unit), 1, str)
        if np.array_equal(trial.stamps[rows], axis.stamps):
            return record.onto(replace(trial, name=axis.name, zone=axis.zone), rows)
    mine, theirs = describe_step(axis.step, axis.unit), describe_step(step, unit)
    counted = [_time_units(record), layout["time_units"]]
    if bool(axis.unit) != bool(unit) or (all(counted) and counted[0] != counted[1]):
        raise InputError(
            f"Its times are {_kind(axis.unit, counted[0])}, but the run's were "
            f"{_kind(unit, counted[1])}. Convert them, or set data.time=false to "
            "take a row as a step."
        )
    ratio = (axis.step or step) / step
    if axis.unit != unit or abs(ratio - round(ratio)) > 5e-3 * ratio:
        raise InputError(
            f"Its times step by {mine}, but the run was trained on {theirs}. "
            f"Set data.step='{theirs}' to move each time to the nearest such step."
        )
    if (stride := round(ratio)) == 1:
        return replace(record, time_axis=replace(axis, step=axis.step or step))
    length = stride * (len(axis.stamps) - 1) + 1
    cause = f"The run's step of {describe_step(step, unit)} makes {length:,} times."
    require_memory(length * (record.values.shape[1] + 1), cause, "Split the file.")
    rows = stride * np.arange(len(axis.stamps))
    return record.onto(replace(axis, step=step).spread(rows, length), rows)
