"""Observations in time, with their inputs, and all that it takes to label results like them."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError, check_count
from hybrida.data import layout as layouts
from hybrida.data.files import naming
from hybrida.data.grid import Grid
from hybrida.data.inputs import Inputs
from hybrida.data.names import some, without
from hybrida.data.results import Arrangement, row_coordinates
from hybrida.data.timeaxis import (
    DAY,
    Episode,
    TimeAxis,
    describe_step,
    describe_time,
    elapsed,
    is_dated,
)
from hybrida.data.transform import Angle, Range, Transform, as_float64


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """T times of m values: each variable's cells in turn, so m = len(names) * prod(shape).

    The rows of several `episodes` follow one another.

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
        forcing: The `inputs` at all the times for which they are known, or None.
        bounds, angles: The variables that are bounded, and those that wrap around, by name.
        pandas_keys: The column labels of a pandas source that are not text, by name.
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
    forcing: Inputs | None = None
    bounds: Mapping[str, Range] = field(default_factory=dict)
    angles: Mapping[str, Angle] = field(default_factory=dict)
    pandas_keys: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_array(
        cls,
        values: Any,
        names: Sequence[str] | None = None,
        step: float = 1.0,
        *,
        start: float = 0.0,
        errors: Any = None,
        inputs: Any = None,
        input_names: Sequence[str] | None = None,
    ) -> "Record":
        """Wrap `values` (T, m): one column for each of `names`, or `state` on (time, x).

        `inputs` (T or more, k) are called `input_names`, or u0, u1 and so on.
        """
        values = as_float64(values)
        if values.ndim != 2 or (names is not None and len(names) != values.shape[1]):
            width = "m" if names is None else len(names)
            raise InputError(f"Expected values of shape (times, {width}), not {values.shape}.")
        if errors is not None:
            errors = np.where(np.isnan(values), np.nan, as_float64(errors))
        axis = TimeAxis(start + step * np.arange(len(values)), float(step), "")
        forcing = None if inputs is None else Inputs.of(as_float64(inputs), input_names, axis)
        if names is not None:
            return cls(values, tuple(names), axis, errors=errors, forcing=forcing)
        x = np.arange(values.shape[1])
        grid, _ = Grid.of(xr.DataArray(x, coords={"x": x}))
        return cls(values, ("state",), axis, grid, errors, {}, *grid.positions(), forcing=forcing)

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

    @cached_property
    def inputs(self) -> np.ndarray | None:
        """(T, k) what drives the system, with no gaps; or None. A row's holds until the next."""
        return None if self.forcing is None else self.forcing.at(self.time_axis)

    @property
    def input_names(self) -> tuple[str, ...]:
        """(k,) a name for each column of `inputs`."""
        return () if self.forcing is None else self.forcing.columns

    @property
    def episodes(self) -> tuple[Episode, ...]:
        """The `label` and the `rows` of each independent record; () if there is just the one."""
        return () if self.time_axis.labels is None else self.time_axis.episodes

    @property
    def continuous(self) -> bool:
        """Whether a model needs `model_times`: they are uneven, or its training's were."""
        return self.time_axis.uneven or self.time_axis.trained_interval is not None

    @property
    def model_times(self) -> np.ndarray:
        """(T,) the times as numbers. Dates count days from the training record's first midnight."""
        return self.time_axis.model_times()

    @property
    def interval(self) -> float:
        """The typical gap between the `model_times` of the training record."""
        axis = self.time_axis
        return axis.trained_interval or axis.seconds / (DAY if is_dated(axis.stamps) else 1)

    @property
    def transform(self) -> Transform:
        """The map to a working space without the `bounds` and `angles`, and back."""
        size = math.prod(self.shape)
        columns = {name: slice(i * size, (i + 1) * size) for i, name in enumerate(self.names)}
        return Transform(
            [(columns[name], span) for name, span in self.bounds.items() if name in columns],
            [(columns[name], angle) for name, angle in self.angles.items() if name in columns],
        )

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """A few lines on what was read: span, step, variables and the share missing."""
        axis, absent = self.time_axis, np.isnan(self.values)
        span = " to ".join(describe_time(time) for time in (*self.times[:1], *self.times[-1:]))
        step = "one row" if axis.unit == "rows" else describe_step(axis.step, axis.unit)
        if axis.labels is not None:
            span = f"in {len(axis.episodes):,} episodes by {axis.episode_name}"
        step = f"uneven, typically {step} apart" if axis.uneven else f"step {step}"
        names = some(f"{n} [{u}]" if u else n for n, u in zip(self.names, self.units, strict=True))
        grid = " x ".join(f"{len(axis.points)} {axis.name}" for axis in self.grid.axes)
        never = absent.all(axis=0).sum()
        lines = [
            f"{self.source}: {len(self.times):,} times, {span}, {step}",
            f"variables: {names}"
            + (f" on {grid}" if grid else "")
            + (", with errors" if self.errors is not None else ""),
            *([f"inputs: {some(self.input_names)}"] if self.input_names else []),
            f"missing: {absent.sum() / max(absent.size, 1):.1%}"
            + (f"; {never:,} of {absent.shape[1]:,} columns are never observed" if never else ""),
            *(f"note: {note}" for note in self.notes),
        ]
        return "\n  ".join(lines)

    def digest(self) -> str:
        """A SHA-256 hash of the data, which does not depend on how the file spelt them."""
        layout = {key: value for key, value in self.layout().items() if key != "origin"}
        head: list[Any] = [layout, [describe_time(time) for time in self.times[:1]]]
        head += [[(str(label), rows.stop) for label, rows in self.episodes]] * bool(self.episodes)
        digest = hashlib.sha256(json.dumps(head, sort_keys=True).encode())
        for array in (
            self.values,
            self.errors,
            self.positions,
            elapsed(self.times, self.times[:1]),
            self.inputs,
        ):
            if array is not None:  # NaN and zero each have several bit patterns
                digest.update(np.where(np.isnan(array), np.nan, array + 0.0).tobytes())
        return digest.hexdigest()

    def layout(self) -> dict[str, Any]:
        """The names, units, grid, step and inputs, as plain values to store with a trained run."""
        optional = {
            "inputs": self.forcing and layouts.describe_inputs(self.forcing),
            "bounds": {name: list(span) for name, span in self.bounds.items()},
            "angles": {name: list(angle) for name, angle in self.angles.items()},
        }
        return (
            {"names": list(self.names), "units": list(self.units)}
            | layouts.describe_grid(self.grid)
            | layouts.describe_times(self.time_axis)
            | {key: value for key, value in optional.items() if value}
        )

    def conform(
        self, layout: Mapping[str, Any], *, keep_places: bool = False, continuous: bool = False
    ) -> "Record":
        """Arrange this record like the one that `layout` describes, or say why it differs.

        Args:
            keep_places: Leave the places as they are: for stations and tracks, which
                `cell_indices` then locates on the layout's grid.
            continuous: Whether the model takes any gap, although it was trained on a fixed step.
        """
        with naming(self.source if self.forcing is None else self.forcing.source):
            forcing = layouts.match_inputs(self.forcing, layout)
        with naming(self.source):
            record = self.with_variables(layouts.match_variables(self.names, self.units, layout))
            if not keep_places:
                record = record._on_grid(*layouts.match_cells(self.grid, layout))
            width = record.values.shape[1]
            axis, rows = layouts.match_times(self.time_axis, layout, width, continuous)
            notes = list(record.notes)
            if unused := without(self.input_names, forcing.columns if forcing else ()):
                notes.append(f"the run does not use the inputs {some(unused)}")
            if forcing and len(axis.stamps) > len(rows):
                notes.append("held each input over the run's rows that the file skips")
            spelt = dict(zip(layout["names"], record.names, strict=True))
            bounds = {spelt.get(n, n): Range(*x) for n, x in layout.get("bounds", {}).items()}
            angles = {spelt.get(n, n): Angle(*x) for n, x in layout.get("angles", {}).items()}
            record = replace(record.onto(axis, rows), forcing=forcing, notes=tuple(notes))
            return replace(record, bounds=bounds, angles=angles)._within_bounds()

    def with_variables(self, order: list[int]) -> "Record":
        """The record of the variables at the positions `order` among `names`."""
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

    def require_even(self) -> None:
        """Refuse uneven times, for a model that takes one fixed step."""
        if self.time_axis.uneven:
            with naming(self.source):
                raise layouts.uneven_error(self.time_axis)

    def constrained(self, bounds: Mapping[str, Any], angles: Mapping[str, Any]) -> "Record":
        """The record with `bounds` (low, high) and `angles` (a period, or None), by variable."""
        blocks = dict(zip(self.names, np.split(self.values, len(self.names), 1), strict=True))
        unit = dict(zip(self.names, self.units, strict=True))
        if both := [name for name in bounds if name in angles]:
            raise InputError(f"{both[0]!r} is in data.bounds and in data.angles. Choose one.")
        return replace(
            self,
            bounds={name: Range.fit(name, ends, blocks[name]) for name, ends in bounds.items()},
            angles={n: Angle.fit(n, period, unit[n], blocks[n]) for n, period in angles.items()},
        )._within_bounds()

    def _within_bounds(self) -> "Record":
        for columns, span in self.transform.ranges:
            (low, high), values = span.ends, self.values[:, columns]
            slack = 1e-6 * max(abs(span.low or 0), abs(span.high or 0))  # as float32 rounds
            if (outside := (values < low - slack) | (values > high + slack)).any():
                row, column = np.argwhere(outside)[0]
                raise InputError(
                    f"{self.labels[columns.start + column]!r} is {values[row, column]:g} at "
                    f"{self.time_axis.describe(row)}, outside its bounds [{low:g}, {high:g}]. "
                    "Correct it, declare it in data.missing, or widen data.bounds."
                )
        return self

    def with_transform_of(self, other: "Record") -> "Record":
        """The record with a `transform` that has seen only `other`, such as its training rows."""
        fitted = other.constrained(
            {name: span[:2] for name, span in self.bounds.items()},
            {name: angle.period for name, angle in self.angles.items()},
        )
        angles = {n: a._replace(centre=fitted.angles[n].centre) for n, a in self.angles.items()}
        bounds = fitted.bounds if self.transform.warps else self.bounds
        return replace(self, bounds=bounds, angles=angles)

    def clipped(self) -> "Record":
        """The record with a `transform` that keeps the data's units, as a physical model needs."""
        bounds = {name: Range(*span[:2], None, None) for name, span in self.bounds.items()}
        return replace(self, bounds=bounds)

    def transformed(self) -> "Record":
        """The record with its values and errors in the working space of `transform`."""
        if not (self.bounds or self.angles):
            return self
        values, errors = self.transform.forward(self.values), self.errors
        if errors is not None:
            errors = self.transform.forward_errors(self.values, errors)
        return replace(self, values=values, errors=errors, bounds={}, angles={})

    def rows(self, rows: slice) -> "Record":
        """The record over a slice of its times."""
        if (stride := rows.step or 1) < 1:
            raise InputError("A record runs forward in time: the slice needs a positive step.")
        record, step = self._at(rows), self.time_axis.step
        return replace(record, time_axis=replace(record.time_axis, step=step and step * stride))

    def split(self) -> list["Record"]:
        """A record for each episode."""
        return [self._at(rows) for _, rows in self.time_axis.episodes]

    def take_episodes(self, indices: Iterable[int]) -> "Record":
        """The episodes at `indices`, in that order."""
        episodes = self.time_axis.episodes
        return self._at(np.r_[tuple(episodes[index].rows for index in dict.fromkeys(indices))])

    def until_last_observation(self) -> "Record":
        """The record without each episode's blank last rows. `future` still has their inputs."""
        seen, kept = ~np.isnan(self.values).all(1), []
        for _, rows in self.time_axis.episodes:
            kept.append(
                slice(rows.start, rows.start + np.flatnonzero(seen[rows]).max(initial=0) + 1)
            )
        return self._at(kept[0] if len(kept) == 1 else np.r_[tuple(kept)])

    def _at(self, rows: slice | np.ndarray) -> "Record":
        positions = self.positions
        return replace(
            self,
            values=self.values[rows],
            errors=None if self.errors is None else self.errors[rows],
            positions=positions[rows] if positions is not None and self.moving else positions,
            time_axis=self.time_axis.take(rows),
        )

    def pad(self, array: Any) -> Any:
        """`array` (T, ...) as a batch (episodes, longest, ...), with NaN after each episode's end.

        None stays None.
        """
        if array is None:
            return None
        filled, array = self._filled(), as_float64(array)
        batch = np.full((*filled.shape, *array.shape[1:]), np.nan)
        batch[filled] = array
        return batch

    def unpad(self, batch: Any) -> np.ndarray:
        """The rows (T, ...) of a `batch` that is laid out as `pad` does."""
        return as_float64(batch)[self._filled()]

    def _filled(self) -> np.ndarray:
        lengths = np.array([rows.stop - rows.start for _, rows in self.time_axis.episodes])
        return np.arange(lengths.max()) < lengths[:, None]

    @property
    def moving(self) -> bool:
        """Whether `positions` change with time."""
        return self.positions is not None and self.positions.ndim == 3

    def future(self, horizon: int) -> "Record":
        """A record with nothing observed, on the `horizon` times after each episode's last.

        It has the inputs at those times, which must be known. Uneven times go on as those of the
        inputs do, or else at the typical step.
        """
        axis = self.time_axis.with_stamps(self._times_ahead(horizon))
        if self.forcing is not None:
            self.forcing.require_until(axis)
        return self.onto(axis, np.arange(0))

    def reach(self, horizon: int) -> int:
        """For how many of the `horizon` rows after each episode's last the inputs are known."""
        if self.forcing is None:
            return horizon
        inputs = self.forcing.at(self.time_axis.with_stamps(self._times_ahead(horizon)))
        return int(np.isfinite(inputs).all(1).reshape(-1, horizon).all(0).cumprod().sum())

    def _times_ahead(self, horizon: int) -> list[np.ndarray]:
        axis, parts = self.time_axis, []
        if axis.step is None:
            raise InputError(f"{self.source}: One time does not tell the step; set data.step.")
        for label, rows in axis.episodes:
            known = axis.stamps[rows][-1:]
            if axis.uneven and self.forcing is not None:
                known = np.concatenate([known, self.forcing.times_after(label, known)[:horizon]])
            more = replace(axis, stamps=known[-1:]).at(np.arange(1, horizon + 2 - len(known)))
            parts.append(np.concatenate([known[1:], more]))
        return parts

    def onto(self, axis: TimeAxis, rows: np.ndarray) -> "Record":
        """Move the first k times to `rows` (k,) of another axis, with gaps in its other rows.

        A row of -1 leaves that time out.
        """
        if len(axis.stamps) == len(self.values) == len(rows) and rows.min(initial=0) == 0:
            return replace(self, time_axis=axis)

        def moved(array: Any) -> np.ndarray:
            result = np.full((len(axis.stamps) + 1, *array.shape[1:]), np.nan)
            result[rows] = array[: len(rows)]
            return result[:-1]

        return replace(
            self,
            time_axis=axis,
            values=moved(self.values),
            errors=None if self.errors is None else moved(self.errors),
            positions=moved(self.positions) if self.moving else self.positions,
        )

    def to_dataset(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """For each suffix and array (T, m), a variable `name + suffix` arranged like the source.

        Episodes share one dimension `row`, along which lie the time and the episode's label. Of a
        record with `bounds`, only the bounded variables get a `_low` and a `_high`.
        """
        axis = self.time_axis
        dim = (
            axis.name if axis.labels is None else "row" + "s" * ("row" in (axis.name, *self.names))
        )
        arrangement, coords = (
            self._arrangement({dim: len(self.values)}),
            row_coordinates(axis, dim, axis.name),
        )
        if self.positions is not None and self.moving:
            cells = self.positions[:, : math.prod(self.shape)]
            for index, name in enumerate(self.position_names):
                coords[name] = arrangement.variable(cells[..., index], {})
        with naming(self.source):
            return arrangement.dataset(arrays, coords)

    def to_hindcast(self, arrays: Mapping[str, Any], starts: Any = slice(None)) -> xr.Dataset:
        """For each suffix and array (S, H, m), a variable `name + suffix` on (start, lead, places).

        `starts` (S,) are the last rows that the forecasts used, as a slice or as numbers. `lead`
        runs from 1 to H, and `valid_time` is the time of each forecast. With episodes, the starts'
        times are in `start_time`, since a CF coordinate may not repeat.
        """
        shape = np.shape(next(iter(arrays.values())))
        if len(shape) != 3:
            raise InputError(f"Expected an array of shape (starts, leads, m), not {tuple(shape)}.")
        axis, leads = self.time_axis, np.arange(1, check_count("horizon", shape[1]) + 1)
        rows, ahead = np.arange(len(self.values))[starts], self._times_ahead(len(leads))
        parts = zip(axis.split(), ahead, strict=True)
        extended = np.concatenate([times for own, more in parts for times in (own.stamps, more)])
        episode = np.searchsorted([own.stop for _, own in axis.episodes], rows, side="right")
        valid = extended[(rows + episode * len(leads))[:, None] + leads]
        units = {key: axis.attrs[key] for key in ("units", "calendar") if key in axis.attrs}
        first = replace(axis.take(rows), attrs=units | {"long_name": "time of the last row used"})
        coords = row_coordinates(first, "start", "start" if axis.labels is None else "start_time")
        coords["lead"] = xr.Variable("lead", leads, {"long_name": "rows ahead", "units": "1"})
        about = units | {"long_name": "time of the forecast"}
        coords["valid_time"] = xr.Variable(("start", "lead"), valid, about)
        with naming(self.source):
            return self._arrangement({"start": len(rows), "lead": len(leads)}).dataset(
                arrays, coords
            )

    def _arrangement(self, sizes: dict[str, int]) -> Arrangement:
        attrs = {name: self.attrs.get(name, {}) for name in self.names}
        unbounded = without(self.names, self.bounds) if self.bounds else ()
        return Arrangement(attrs, self.grid, sizes, unbounded)

    def label(self, array: Any) -> pd.DataFrame | xr.DataArray | xr.Dataset:
        """Label `array` (T, m): a DataFrame for a pandas source, else a DataArray or a Dataset."""
        dataset, axis = self.to_dataset({"": array}), self.time_axis
        if not self.from_pandas:
            return dataset[self.names[0]] if len(self.names) == 1 else dataset
        places = [*self.grid.cells.dims]
        frame = dataset.to_dataframe(dim_order=[*dataset.encoding["unlimited_dims"], *places])
        if axis.labels is not None:
            frame = frame.reset_index(places).set_index([axis.episode_name, axis.name, *places])
        if axis.zone is not None:
            level = axis.name if frame.index.nlevels > 1 else None
            frame = frame.tz_localize("UTC", level=level).tz_convert(axis.zone, level=level)
        return frame.rename(columns=self.pandas_keys)
