"""Bring observations and inputs, each read on its own times, onto the same rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.inputs import Inputs
from hybrida.data.names import some, without
from hybrida.data.options import ReadOptions
from hybrida.data.record import Record
from hybrida.data.spacing import JITTER, require_memory
from hybrida.data.timeaxis import TimeAxis, describe_step, describe_time, elapsed, is_dated


def with_inputs(record: Record, given: Record, options: ReadOptions) -> Record:
    """`record` driven by the variables of `given`, with blank rows wherever only they have one.

    Inputs that start earlier spin the system up. Those that end later wait for `Record.future`.
    """
    _check_times(record, given)
    axis, notes = record.time_axis, list(given.notes) * (given.source != record.source)
    values, columns, periods = _columns(given)
    drives = _by_episode(record, given)
    pairs = [
        (own, given.time_axis.take(rows)) for own, rows in zip(axis.split(), drives, strict=True)
    ]
    base, remarks = _choose_rows(pairs, options.step)
    if (axis.zone is None) != (given.time_axis.zone is None):
        remarks.append("only one source names its time zone; the other's times were taken as UTC")
    gaps = _Gaps(given.source, columns, periods, options.max_input_gap)
    parts: list[np.ndarray] = []
    series, placed, dropped = {}, [], 0
    for (label, rows), (own, other), drive in zip(axis.episodes, pairs, drives, strict=True):
        stamps, at = _merge_times(own, other, base)
        require_memory(
            len(stamps) * (record.values.shape[1] + len(columns)),
            "The rows of the inputs are many.",
            "Set a longer data.step.",
        )
        known = gaps.fill_between(other.stamps, values[drive])
        known = _resample(other, known, replace(own, stamps=stamps), base, periods)
        seen = at[~np.isnan(record.values[rows]).all(1)]
        needed = seen if len(seen) else at
        labels = None if axis.labels is None else axis.labels[[rows.start]].repeat(len(stamps))
        whole = replace(axis, stamps=stamps, labels=labels)
        first, stop = gaps.cover(whole, known, needed[0], needed[-1] + 1, at[-1] + 1)
        if given.time_axis.labels is None and label is not None:  # the past is another episode's
            first = max(first, at[0])
        inside = (at >= first) & (at < stop)
        placed.append(np.where(inside, at - first + sum(len(part) for part in parts), -1))
        dropped += int((~inside).sum())
        series[label] = (stamps[first:], known[first:])
        parts.append(stamps[first:stop])

    model = {"observations": axis, "inputs": given.time_axis}.get(base)
    merged = axis.with_stamps(parts)
    if model is None:
        steps = np.concatenate([elapsed(part[1:], part[:-1]) for part in parts])
        step = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else None
        merged = replace(merged, step=step, unit=axis.unit and "seconds", uneven=True)
    else:
        merged = replace(merged, step=model.step, unit=model.unit, phase=model.phase, uneven=False)
    if spin_up := int(max(placed[0][0], 0)):
        remarks.append(f"the first {spin_up:,} rows have only inputs, and spin the system up")
    if dropped:
        remarks.append(f"left out {dropped:,} outer rows with no observation and a missing input")
    angles = {name: angle.period for name, angle in given.angles.items()}
    inputs = Inputs(given.names, given.units, columns, series, given.source, angles)
    inputs = inputs if record.forcing is None else record.forcing.beside(inputs, merged)
    record = record.onto(merged, np.concatenate(placed))
    notes = [*record.notes, *(f"{given.source}: {note}" for note in notes), *remarks, *gaps.notes()]
    return replace(record, forcing=inputs, notes=tuple(notes))


def _check_times(record: Record, given: Record) -> None:
    def kind(axis: TimeAxis) -> str:
        if is_dated(axis.stamps):
            calendar = getattr(axis.stamps[0], "calendar", "")
            return f"dates of the {calendar} calendar" if calendar else "dates"
        return "no times" if axis.unit == "rows" else "numbers for times"

    axes = (given.time_axis, record.time_axis)
    kinds, units = [*map(kind, axes)], [str(axis.attrs.get("units", "")) for axis in axes]
    if all(units) and kinds[0] == kinds[1]:
        kinds = [f"times in {unit}" for unit in units]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{given.source}: The inputs have {kinds[0]}, but {record.source} has {kinds[1]}. "
            "Give both the same kind of time column."
        )


def _columns(given: Record) -> tuple[np.ndarray, tuple[str, ...], np.ndarray]:
    """The values (N, k), a name for each column, and its period (k,) if it is an angle, else NaN.

    A variable that is the same at every place is one column. Land, which never has one, is zero.
    """
    blocks, names, periods = [], [], []
    labels = np.reshape(given.labels, (len(given.names), -1))
    parts = np.split(given.values, len(given.names), axis=1)
    for name, block, cells in zip(given.names, parts, labels.tolist(), strict=True):
        low, high = np.fmin.reduce(block, 1, keepdims=True), np.fmax.reduce(block, 1, keepdims=True)
        shared = (~np.isnan(block)).sum(1).max() > 1 or block.shape[1] == 1
        if np.isnan(low).all() or (shared and np.array_equal(low, high, equal_nan=True)):
            block, cells = low, [name]
        else:
            block = np.where(np.isnan(block).all(0), 0.0, block)
        blocks.append(block)
        names += cells
        periods += [given.angles[name].period if name in given.angles else np.nan] * len(cells)
    return np.hstack(blocks), tuple(names), np.array(periods)


def _by_episode(record: Record, given: Record) -> list[slice]:
    """The rows of `given` that drive each episode of `record`."""
    ours, theirs = record.time_axis.episodes, given.time_axis.episodes
    if len(theirs) == 1 and None in (theirs[0].label, ours[0].label):
        return [theirs[0].rows] * len(ours)
    found = {str(label): rows for label, rows in theirs}
    wanted = [str(label) for label, _ in ours]
    if record.time_axis.episode_name == "file" and not {*wanted} <= {*found}:  # obs_1 and rain_1
        wanted, found = (
            _differences(wanted),
            dict(zip(_differences([*found]), found.values(), strict=True)),
        )
    if absent := [label for (label, _), key in zip(ours, wanted, strict=True) if key not in found]:
        raise InputError(
            f"{given.source}: It has no inputs for {record.time_axis.episode_name} {absent[0]} of "
            f"{record.source}, only for {some(found)}."
        )
    return [found[key] for key in wanted]


def _differences(names: list[str]) -> list[str]:
    """`names` without the words that all of them have."""
    words = [re.findall(r"\d+|[^\W\d_]+", name) for name in names]
    common = {
        word for word in words[0] if not word.isdigit() and all(word in each for each in words)
    }
    return [" ".join(without(each, common)) for each in words]


def _choose_rows(
    pairs: Sequence[tuple[TimeAxis, TimeAxis]], given_step: float | str | None
) -> tuple[str, list[str]]:
    """Whose times make the rows: "observations", "inputs" or "both"; and notes on what that does.

    `pairs` has the axes of the observations and the inputs of each episode.
    """
    if given_step == "uneven":
        return "both", []
    (own, other), fixed = pairs[0], given_step is not None
    step = describe_step(other.step, other.unit)
    if not other.uneven and other.step is not None and not fixed:
        spots = [theirs.position(ours.stamps) for ours, theirs in pairs]
        shift = max(np.abs(each - np.round(each)).max() for each in spots)
        apart = all(np.all(np.diff(np.floor(each + 0.5)) > 0) for each in spots)
        finer = own.step is None or other.seconds < 0.9 * own.seconds
        if apart and (finer or shift <= JITTER):
            moved = [f"moved observations to the inputs' nearest row, by up to {shift:.2g} of one"]
            sets = [f"the inputs' step of {step} sets the rows"]
            return "inputs", sets * finer + moved * bool(shift > JITTER)
    if own.step is None and other.step is None:
        return "observations", []
    if not fixed and (own.uneven or other.uneven):
        return "both", []
    if other.seconds < 0.9 * own.seconds:
        return "observations", ["averaged the inputs over each step"]
    return "observations", [f"held each input for its step of {step}"] * (
        other.seconds > own.seconds
    )


def _merge_times(own: TimeAxis, other: TimeAxis, base: str) -> tuple[np.ndarray, np.ndarray]:
    """Times that span observations `own` and inputs `other`, and the row of each of `own`."""
    if base == "both":
        ours, theirs = (elapsed(axis.stamps, own.stamps[:1]) for axis in (own, other))
        nearest = np.round(np.interp(theirs, ours, np.arange(len(ours)))).astype(int)
        new = np.abs(theirs - ours[nearest]) > 1e-6 * own.seconds
        order = np.argsort(np.concatenate([ours, theirs[new]]), kind="stable")
        return np.concatenate([own.stamps, other.stamps[new]])[order], np.argsort(order)[
            : len(ours)
        ]
    axis, count = (other, len(other.stamps)) if base == "inputs" else (own, len(own.stamps))
    if base == "inputs":
        at = np.floor(axis.position(own.stamps) + 0.5).astype(int)
        first, last = min(at[0], 0), max(at[-1], count - 1)
    else:
        at, ends = np.arange(count), other.at(np.array([0, len(other.stamps)]))
        start, end = axis.position(other.stamps[[0, -1]] if other.uneven else ends)
        first, last = min(int(np.ceil(start - JITTER)), 0), max(int(np.ceil(end)), count - 1)
    stamps = axis.at(np.arange(first, last + 1))
    stamps[-first : count - first] = axis.stamps
    return stamps, at - first


def _resample(
    axis: TimeAxis, values: np.ndarray, rows: TimeAxis, base: str, periods: np.ndarray
) -> np.ndarray:
    """`values` (N, k) at the times of `axis`, on `rows`: held, or averaged if they are finer."""
    count = len(values)
    if axis.uneven:
        known, wanted = (elapsed(each.stamps, axis.stamps[:1]) for each in (axis, rows))
        slack = 1e-6 * rows.seconds
        index = np.searchsorted(known, wanted + slack, side="right") - 1
        index[wanted > known[-1] + slack] = count
    else:
        slack = {"inputs": 0.5, "both": 1e-6, "observations": JITTER}[base]
        index = np.floor(axis.position(rows.stamps) + slack * (axis.unit != "months")).astype(int)
    held = np.where(
        ((index >= 0) & (index < count))[:, None], values[index.clip(0, count - 1)], np.nan
    )
    if base != "observations" or axis.seconds >= 0.9 * rows.seconds:
        return held
    slack = JITTER * axis.seconds / rows.seconds
    step = np.floor(rows.position(axis.stamps) + slack).astype(int)
    smooth = _unwrapped(values, periods)
    means = pd.DataFrame(smooth).groupby(step).mean().reindex(range(len(held))).to_numpy()
    return np.where(np.isnan(means), held, _rewrapped(means, values, periods))


def _unwrapped(values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """`values` (N, k) in which no angle jumps, so that 359 and 1 average to 360."""
    values = values.copy()
    for column in np.flatnonzero(~np.isnan(periods)):
        known = ~np.isnan(values[:, column])
        values[known, column] = np.unwrap(values[known, column], period=periods[column])
    return values


def _rewrapped(values: np.ndarray, like: np.ndarray, periods: np.ndarray) -> np.ndarray:
    start = np.where(np.fmin.reduce(like, 0) < 0, -periods / 2, 0)
    return np.where(np.isnan(periods), values, (values - start) % periods + start)


class _Gaps:
    """Fills the short gaps in inputs, counts them, and refuses the long ones."""

    def __init__(
        self, source: str, columns: Sequence[str], periods: np.ndarray, longest: int | None
    ) -> None:
        self.source, self.columns, self.periods, self.longest = source, columns, periods, longest
        self.filled: Counter[str] = Counter()
        self.first: dict[str, Any] = {}

    def fill_between(self, stamps: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values` (N, k), with short gaps between two values interpolated linearly in time."""
        times, smooth, lines = (
            elapsed(stamps, stamps[:1]),
            _unwrapped(values, self.periods),
            np.full_like(values, np.nan),
        )
        for column in np.flatnonzero(np.isnan(values).any(0)).tolist():
            known, holes = (
                np.flatnonzero(np.isnan(values[:, column]) == side) for side in (False, True)
            )
            after = np.searchsorted(known, holes)
            widths = np.concatenate([[np.inf], np.diff(known) - 1, [np.inf]])
            if len(holes := holes[widths[after] <= self._limit(len(values))]):
                lines[holes, column] = np.interp(times[holes], times[known], smooth[known, column])
                self._count(column, stamps[holes])
        return np.where(np.isnan(values), _rewrapped(lines, values, self.periods), values)

    def cover(
        self, axis: TimeAxis, values: np.ndarray, start: int, stop: int, end: int
    ) -> tuple[int, int]:
        """Complete `values` (T, k) from the first observation at `start` to the last before `stop`.

        A short gap at either end takes the nearest value, in place. Returns the first and the stop
        of the rows that have all inputs, up to the `end` of the observations' file.
        """
        limit = self._limit(len(values))
        for column in np.flatnonzero(np.isnan(values[start:stop]).any(0)).tolist():
            known = np.flatnonzero(~np.isnan(values[:, column]))
            if len(known):
                for edge, nearest in (
                    (slice(start, known[0]), known[0]),
                    (slice(known[-1] + 1, stop), known[-1]),
                ):
                    if 0 < edge.stop - edge.start <= min(limit, (stop - start) // 4):
                        values[edge, column] = values[nearest, column]
                        self._count(column, axis.stamps[edge])
        absent = np.flatnonzero(np.isnan(values[:end]).any(1))
        first, later = absent[absent < start].max(initial=-1) + 1, absent[absent >= start]
        if len(later) and (later[0] < stop or end - later[0] > limit):
            self._refuse(axis, values, later[0])
        return int(first), int(later[0]) if len(later) else end

    def notes(self) -> list[str]:
        """What was filled."""
        return [
            f"filled {count:,} missing value{'s' * (count > 1)} of the input {name!r}, the first "
            f"at {describe_time(self.first[name])}"
            for name, count in self.filled.most_common(8)
        ] + [f"filled gaps in {len(self.filled) - 8:,} more inputs"] * (len(self.filled) > 8)

    def _limit(self, rows: int) -> int:
        return min(max(rows // 50, 5), 30) if self.longest is None else self.longest

    def _count(self, column: int, stamps: np.ndarray) -> None:
        self.filled[self.columns[column]] += len(stamps)
        self.first.setdefault(self.columns[column], stamps[0])

    def _refuse(self, axis: TimeAxis, values: np.ndarray, row: int) -> None:
        column = int(np.isnan(values[row]).argmax())
        known = np.flatnonzero(~np.isnan(values[:, column]))
        before, after, remedy = known[known < row], known[known > row], "Extend it"
        if len(before) and len(after):
            until = describe_time(axis.stamps[after[0] - 1])
            fault = f"is missing from {axis.describe(before[-1] + 1)} to {until}, too long to fill"
            remedy = "Fill it in, raise data.max_input_gap"
        elif len(known):
            edge, side = (before[-1], "ends") if len(before) else (after[0], "starts")
            when = describe_time(axis.stamps[edge])
            fault = f"{side} at {when}, but is needed at {axis.describe(row)}"
        else:
            fault, remedy = f"has no value at {axis.describe(row)}, or at any other", "Fill it in"
        raise InputError(
            f"{self.source}: The input {self.columns[column]!r} {fault}. {remedy}, or choose "
            "others with data.inputs."
        )
