"""Observations on a regular time axis, with all that it takes to label results like them."""

import hashlib
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data import layout as layouts
from hybrida.data.files import naming
from hybrida.data.grid import Grid
from hybrida.data.names import some, without
from hybrida.data.timeaxis import TimeAxis, describe_step, describe_time, elapsed


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """T times of m values: each variable's cells in turn, so m = len(names) * prod(shape).

    Attributes:
        values: (T, m) float64, NaN where not observed.
        errors: (T, m) standard deviations, NaN where `values` is; or None.
        names: The variables or columns.
        attrs: Their descriptive attributes, such as `units`, by name.
        positions: (m, d) for fixed places, (T, m, d) for moving ones (NaN at a time that has no
            observation there), or None.
        position_names: (d,) among "z", "lat", "y", "lon" and "x".
        scattered: Whether the places are stations or tracks rather than the cells of a grid.
        source: The file, for messages.
        notes: What the reader decided or left out, for `summary`.
    """

    values: np.ndarray
    names: tuple[str, ...]
    time_axis: TimeAxis
    grid: Grid = field(default_factory=Grid)
    errors: np.ndarray | None = None
    attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    positions: np.ndarray | None = None
    position_names: tuple[str, ...] = ()
    scattered: bool = False
    source: str = "array"
    notes: tuple[str, ...] = ()
    from_pandas: bool = False

    @classmethod
    def from_array(
        cls,
        values: Any,
        names: Sequence[str] | None = None,
        step: float = 1.0,
        *,
        start: float = 0.0,
        errors: Any = None,
    ) -> "Record":
        """Wrap `values` (T, m): one column for each of `names`, or `state` on (time, x)."""
        values = as_float64(values)
        if values.ndim != 2 or (names is not None and len(names) != values.shape[1]):
            width = "m" if names is None else len(names)
            raise InputError(f"Expected values of shape (times, {width}), not {values.shape}.")
        if errors is not None:
            errors = np.where(np.isnan(values), np.nan, as_float64(errors))
        axis = TimeAxis(start + step * np.arange(len(values)), float(step), "")
        if names is not None:
            return cls(values, tuple(names), axis, errors=errors)
        x = np.arange(values.shape[1])
        grid, _ = Grid.of(xr.DataArray(x, coords={"x": x}))
        return cls(values, ("state",), axis, grid, errors, {}, *grid.positions())

    @property
    def times(self) -> np.ndarray:
        """(T,) numbers, datetime64 or cftime dates."""
        return self.time_axis.stamps

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape of one variable; () for the columns of a table."""
        return self.grid.shape

    @property
    def units(self) -> tuple[str, ...]:
        """The unit of each of `names`; "" where the source gives none."""
        return tuple(str(self.attrs.get(name, {}).get("units", "")) for name in self.names)

    @property
    def variable_index(self) -> np.ndarray:
        """(m,) which of `names` each column belongs to."""
        return np.repeat(np.arange(len(self.names)), math.prod(self.shape))

    @property
    def labels(self) -> tuple[str, ...]:
        """(m,) a short name for each column."""
        ticks = [
            [f"{axis.name}={point:.6g}" if axis.numeric else point for point in axis.points]
            for axis in self.grid.axes
        ]
        return tuple(" ".join(parts) for parts in itertools.product(self.names, *ticks))

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """A few lines on what was read: span, step, variables and the share missing."""
        axis, absent = self.time_axis, np.isnan(self.values)
        span = " to ".join(describe_time(time) for time in (*self.times[:1], *self.times[-1:]))
        step = "one row" if axis.unit == "rows" else describe_step(axis.step, axis.unit)
        names = some(f"{n} [{u}]" if u else n for n, u in zip(self.names, self.units, strict=True))
        grid = " x ".join(f"{len(axis.points)} {axis.name}" for axis in self.grid.axes)
        never = absent.all(axis=0).sum()
        lines = [
            f"{self.source}: {len(self.times):,} times, {span}, step {step}",
            f"variables: {names}"
            + (f" on {grid}" if grid else "")
            + (", with errors" if self.errors is not None else ""),
            f"missing: {absent.sum() / max(absent.size, 1):.1%}"
            + (f"; {never:,} of {absent.shape[1]:,} columns are never observed" if never else ""),
            *(f"note: {note}" for note in self.notes),
        ]
        return "\n  ".join(lines)

    def digest(self) -> str:
        """A SHA-256 hash of the data, which does not depend on how the file spelt them."""
        head = [self.layout(), [describe_time(time) for time in self.times[:1]]]
        digest = hashlib.sha256(json.dumps(head, sort_keys=True).encode())
        for array in (
            self.values,
            self.errors,
            self.positions,
            elapsed(self.times, self.times[:1]),
        ):
            if array is not None:  # NaN and zero each have several bit patterns
                digest.update(np.where(np.isnan(array), np.nan, array + 0.0).tobytes())
        return digest.hexdigest()

    def layout(self) -> dict[str, Any]:
        """The names, units, grid and step, as plain values to store with a trained run."""
        variables = {"names": list(self.names), "units": list(self.units)}
        return variables | layouts.describe_grid(self.grid) | layouts.describe_times(self.time_axis)

    def conform(self, layout: Mapping[str, Any], *, keep_places: bool = False) -> "Record":
        """Arrange this record like the one that `layout` describes, or say why it differs.

        With `keep_places`, match only variables, units and step: for stations and tracks, which
        `cell_indices` then locates on the layout's grid.
        """
        with naming(self.source):
            record = self._with_variables(layouts.match_variables(self.names, self.units, layout))
            if not keep_places:
                record = record._on_grid(*layouts.match_cells(self.grid, layout))
            axis, rows = layouts.match_step(self.time_axis, layout, record.values.shape[1])
        same = len(axis.stamps) == len(rows)
        return replace(record, time_axis=axis) if same else record.onto(axis, rows)

    def _with_variables(self, order: list[int]) -> "Record":
        names, size = tuple(self.names[index] for index in order), math.prod(self.shape)
        unused = without(self.names, names)
        notes = (*self.notes, f"the run does not use {some(unused)}") if unused else self.notes
        columns = np.add.outer(size * np.array(order), np.arange(size)).ravel()
        return self._take(columns, names=names, notes=notes)

    def _on_grid(self, grid: Grid, cells: np.ndarray) -> "Record":
        columns = np.full((len(self.names), math.prod(grid.shape)), -1)
        columns[:, cells] = np.arange(self.values.shape[1]).reshape(len(self.names), -1)
        record, (places, names) = self._take(columns.ravel(), grid=grid), grid.positions()
        if places is None or self.scattered:
            return record
        return replace(record, positions=np.tile(places, (len(columns), 1)), position_names=names)

    def _take(self, columns: np.ndarray, **changes: Any) -> "Record":
        """The record with its `columns` (m',) in that order; -1 gives a column of gaps."""

        def taken(array: np.ndarray | None, axis: int) -> Any:
            if array is None or np.array_equal(columns, np.arange(array.shape[axis])):
                return array
            result = np.take(array, columns, axis=axis)
            np.moveaxis(result, axis, 0)[columns < 0] = np.nan
            return result

        values, errors = taken(self.values, -1), taken(self.errors, -1)
        positions = taken(self.positions, -2)
        return replace(self, values=values, errors=errors, positions=positions, **changes)

    def rows(self, rows: slice) -> "Record":
        """The record over a slice of its times."""
        if (stride := rows.step or 1) < 1:
            raise InputError("A record runs forward in time: the slice needs a positive step.")
        axis, positions = self.time_axis, self.positions
        return replace(
            self,
            values=self.values[rows],
            errors=None if self.errors is None else self.errors[rows],
            positions=positions[rows] if positions is not None and self.moving else positions,
            time_axis=replace(
                axis, stamps=axis.stamps[rows], step=axis.step and axis.step * stride
            ),
        )

    @property
    def moving(self) -> bool:
        """Whether `positions` change with time."""
        return self.positions is not None and self.positions.ndim == 3

    def future(self, horizon: int) -> "Record":
        """A record with nothing observed, on the `horizon` times after this one's last."""
        axis = self.time_axis
        if axis.step is None:
            raise InputError(f"{self.source}: One time does not tell the step; set data.step.")
        stamps = replace(axis, stamps=axis.stamps[-1:]).at(np.arange(1, horizon + 1))
        return self.onto(replace(axis, stamps=stamps), np.arange(0))

    def onto(self, axis: TimeAxis, rows: np.ndarray) -> "Record":
        """Move the first k times to `rows` (k,) of another axis, with gaps in its other rows."""

        def moved(array: Any) -> np.ndarray:
            result = np.full((len(axis.stamps), *array.shape[1:]), np.nan)
            result[rows] = array[: len(rows)]
            return result

        return replace(
            self,
            time_axis=axis,
            values=moved(self.values),
            errors=None if self.errors is None else moved(self.errors),
            positions=moved(self.positions) if self.moving else self.positions,
        )

    def to_dataset(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """For each suffix and array (T, m), a variable `name + suffix` arranged like the source."""
        axis, cells = self.time_axis, self.grid.cells
        dims = [*cells.dims]
        dims.insert(self.grid.time_position, axis.name)

        def arranged(array: np.ndarray, attrs: Mapping[str, Any]) -> xr.Variable:
            variable = xr.Variable((axis.name, *cells.dims), array[:, cells.values], dict(attrs))
            return variable.transpose(*dims)

        coords = {name: coordinate.variable for name, coordinate in cells.coords.items()}
        coords[axis.name] = xr.Variable(axis.name, axis.stamps, axis.attrs)
        if self.positions is not None and self.moving:
            coords |= {
                name: arranged(self.positions[..., index], {})
                for index, name in enumerate(self.position_names)
            }
        variables: dict[str, xr.Variable] = {}
        for suffix, array in arrays.items():
            if (array := as_float64(array)).shape != self.values.shape:
                raise InputError(
                    f"Expected an array of shape {self.values.shape}, not {array.shape}."
                )
            parts = np.split(array, len(self.names), axis=1)
            for name, part in zip(self.names, parts, strict=True):
                if name + suffix in variables or name + suffix in coords:
                    raise InputError(
                        f"{self.source}: Two outputs would be called {name + suffix!r}. Rename "
                        "that column, or leave it out of data.variables."
                    )
                attrs = self.attrs.get(name, {})
                if suffix:  # a spread or a forecast shares the unit, but is another quantity
                    attrs = {key: attrs[key] for key in attrs if key == "units"}
                variables[name + suffix] = arranged(part, attrs)
        dataset = xr.Dataset(variables, coords)
        dataset.encoding["unlimited_dims"] = {axis.name}
        return dataset

    def label(self, array: Any) -> pd.DataFrame | xr.DataArray | xr.Dataset:
        """Label `array` (T, m): a DataFrame for a pandas source, else a DataArray or a Dataset."""
        dataset, axis = self.to_dataset({"": array}), self.time_axis
        if not self.from_pandas:
            return dataset[self.names[0]] if len(self.names) == 1 else dataset
        frame = dataset.to_dataframe(dim_order=[axis.name, *self.grid.cells.dims])
        if axis.zone is not None:
            level = axis.name if self.shape else None
            frame = frame.tz_localize("UTC", level=level).tz_convert(axis.zone, level=level)
        return frame


def as_float64(array: Any) -> np.ndarray:
    """An array or a tensor as float64 numpy, with NaN for masked entries."""
    if hasattr(array, "detach"):
        array = array.detach().cpu().double()
    if np.ma.isMaskedArray(array):
        return np.ma.filled(array.astype(np.float64), np.nan)
    return np.asarray(array, dtype=np.float64)
