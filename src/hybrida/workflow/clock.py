"""How a model tells the time: by rows since its training record began, or by the times themselves.

Every later file is put on the same clock, so a season or a trend carries on where it should.
"""

from typing import Any

import numpy as np

from hybrida.data import Record
from hybrida.data.timeaxis import DAY, describe_time, is_dated
from hybrida.surrogates import Season

Clock = dict[str, Any]
"""The `step`, `unit`, `first` time and `calendar` of a record, as `Season` takes them."""


def beginning(record: Record) -> Clock:
    """The earliest time of `record`, with its calendar."""
    first = record.times.min()
    if not is_dated(record.times):
        return {"first": float(first)}
    return {"first": describe_time(first), "calendar": getattr(first, "calendar", "standard")}


def clock_of(record: Record) -> Clock:
    """The clock of a training record. Uneven times count from the zero of `model_times`."""
    axis = record.time_axis
    if not record.continuous:
        return {"step": float(axis.step or 1), "unit": axis.unit, **beginning(record)}
    if not is_dated(record.times):
        return {"step": float(record.interval), "unit": "", "first": 0.0}
    step = float(record.interval * DAY)
    return {"step": step, "unit": "seconds", **beginning(record), "first": axis.origin}


def cycles(clock: Clock, rows: float) -> list[str]:
    """The year and the day, if so many `rows` run through them often enough to tell a cycle."""
    if clock["unit"] not in ("seconds", "months"):
        return []
    season = Season(**clock)
    return [name for name in ("year", "day") if 2 <= season.rows_in(name) <= rows / 1.5]


def row_numbers(record: Record, clock: Clock | None) -> np.ndarray | None:
    """(T,) the number of each row of a regular `record` on `clock`; None if it cannot be told."""
    if clock is None or (record.time_axis.unit == "rows") != (clock["unit"] == "rows"):
        return None
    parts, origin = record.split(), Season(**clock).origin
    firsts = (round(Season(**clock | beginning(part)).origin - origin) for part in parts)
    return np.concatenate(
        [a + np.arange(len(p.values)) for a, p in zip(firsts, parts, strict=True)]
    )


def fractional_rows(record: Record, clock: Clock | None) -> np.ndarray:
    """(T,) the uneven times of `record`, in the rows of a model trained on a fixed step."""
    first = 0.0
    if clock is not None:
        dated = is_dated(record.times)
        first = (
            Season((), 0, DAY, "seconds", clock["first"]).origin % 1 if dated else clock["first"]
        )
    return (record.model_times - first) / record.interval
