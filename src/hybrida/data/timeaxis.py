"""A regular time axis: of numbers, of a fixed duration or of calendar months."""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np

from hybrida.core.errors import InputError

DAY = 86400.0


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Times that lie one step apart.

    Attributes:
        stamps: (T,) numbers, datetime64 or cftime dates.
        step: In `unit`. None where a single time cannot tell it.
        unit: "seconds" or "months" for dates, "" for numbers, "rows" where there are no times.
        phase: For months, where a stamp lies: a share of the month's length, plus seconds.
        zone: The time zone of a pandas source. The stamps themselves are in UTC.
    """

    stamps: np.ndarray
    step: float | None
    unit: str
    name: str = "time"
    attrs: dict[str, Any] = field(default_factory=dict)
    phase: tuple[float, float] = (0.0, 0.0)
    zone: Any = None

    @classmethod
    def of_rows(cls, length: int, step: float | str | None) -> "TimeAxis":
        """The axis of a source that has no times: its rows, `step` apart if that is given."""
        if step is None:
            return cls(np.arange(length), 1.0, "rows")
        if isinstance(step, str) or not 0 < step < np.inf:
            raise InputError(f"Without times, data.step must be a positive number, not {step!r}.")
        return cls(step * np.arange(length), float(step), "")

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The times of `rows` (k,), which may lie beyond the axis."""
        first, offsets = self.stamps[:1], rows * (self.step or 1)
        if self.unit == "months":
            start, length = month_bounds(month_numbers(first) + offsets.astype(int), first)
            share, seconds = self.phase
            return _later(start, np.minimum(share * length + seconds, length - 1))
        if self.unit == "seconds":
            return _later(first, offsets)
        whole = first.dtype.kind in "iu" and float(self.step or 1).is_integer()
        return first + (offsets.astype(np.int64) if whole else offsets)

    def spread(self, rows: np.ndarray, length: int) -> "TimeAxis":
        """An axis of `length` times, on which these stamps take `rows` (T,) and gaps the rest."""
        if length == len(self.stamps):
            return self
        stamps = self.at(np.arange(length))
        stamps[rows] = self.stamps
        return replace(self, stamps=stamps)


def describe_step(step: float | None, unit: str) -> str:
    """A step in words, in a form that `data.step` accepts."""
    if step is None:
        return "unknown"
    sizes = {
        "seconds": {"day": DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0},
        "months": {"year": 12.0, "month": 1.0},
    }.get(unit)
    if sizes is None:
        return f"{step:.10g}"
    word = next((word for word, size in sizes.items() if step % size == 0), "second")
    count = step / sizes[word]
    return f"{count:.10g} {word}{'' if count == 1 else 's'}"


def describe_time(stamp: Any) -> str:
    """A time as people write it."""
    if isinstance(stamp, np.datetime64):
        stamp = np.datetime_as_string(stamp, unit="s").replace("T", " ")
    return f"{stamp:.12g}" if isinstance(stamp, float) else str(stamp).removesuffix(" 00:00:00")


def is_dated(stamps: np.ndarray) -> bool:
    """Whether `stamps` holds dates, numpy's or cftime's, rather than numbers."""
    return stamps.dtype.kind in "MO"


def elapsed(stamps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """`stamps - origin` as float64, in seconds for dates."""
    if not is_dated(stamps):
        return (stamps - origin).astype(np.float64)
    if stamps.dtype.kind == "M":  # nanoseconds overflow after 292 years
        stamps, origin = stamps.astype("M8[us]"), origin.astype("M8[us]")
    return (stamps - origin).astype("m8[us]") / np.timedelta64(1, "s")


def month_numbers(stamps: np.ndarray) -> np.ndarray:
    """The month of each date, counted from January 1970."""
    if stamps.dtype.kind == "M":
        return stamps.astype("M8[M]").astype(np.int64)
    return np.array([12 * (stamp.year - 1970) + stamp.month - 1 for stamp in stamps])


def month_bounds(months: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first instant and the length in seconds of `months`, in the calendar of `like`."""

    def starts(numbers: np.ndarray) -> np.ndarray:
        if like.dtype.kind == "M":
            return numbers.astype("M8[M]").astype(like.dtype)
        first = like[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.array([first.replace(year=1970 + n // 12, month=n % 12 + 1) for n in numbers])

    start = starts(months)
    return start, elapsed(starts(months + 1), start)


def _later(stamps: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    if stamps.dtype.kind == "M":
        return stamps + np.round(seconds * 1e6).astype("m8[us]")
    return stamps + np.array([timedelta(seconds=float(second)) for second in seconds])
