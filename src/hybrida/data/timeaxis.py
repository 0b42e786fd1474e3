"""The times of a record: numbers or dates, a step apart or uneven, in one episode or several."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

DAY = 86400.0
_MONTH = 365.2425 * DAY / 12


class Episode(NamedTuple):
    """One of the independent records in a file: its `label`, and its `rows` among all."""

    label: Any
    rows: slice


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The time of each row. Episodes follow one another, and time increases within each.

    Attributes:
        stamps: (T,) numbers, datetime64 or cftime dates.
        step: In `unit`; the median gap if `uneven`. None where a single time cannot tell it.
        unit: "seconds" or "months" for dates, "" for numbers, "rows" where there are no times.
        phase: For months, where a stamp lies: a share of the month's length, plus seconds.
        zone: The time zone of a pandas source. The stamps themselves are in UTC.
        labels: (T,) the episode of each row, from the column `episode_name`; or None.
        origin: The date from which a model counts days; by default the first of `stamps`.
        trained_interval: The typical gap of a run in continuous time that these times go to.
    """

    stamps: np.ndarray
    step: float | None
    unit: str
    name: str = "time"
    attrs: dict[str, Any] = field(default_factory=dict)
    phase: tuple[float, float] = (0.0, 0.0)
    zone: Any = None
    uneven: bool = False
    labels: np.ndarray | None = None
    episode_name: str = "episode"
    origin: str | None = None
    trained_interval: float | None = None

    def __post_init__(self) -> None:
        if self.origin is None and len(self.stamps) and is_dated(self.stamps):
            object.__setattr__(self, "origin", describe_time(self.stamps.min()).split()[0])

    @property
    def episodes(self) -> tuple[Episode, ...]:
        """The episodes. A single record is one, with the label None."""
        if self.labels is None or not len(self.labels):
            return (Episode(None, slice(0, len(self.stamps))),)
        starts = [0, *(1 + np.flatnonzero(self.labels[1:] != self.labels[:-1])).tolist()]
        rows = map(slice, starts, [*starts[1:], len(self.labels)])
        return tuple(map(Episode, self.labels[starts].tolist(), rows))

    @property
    def seconds(self) -> float:
        """The step in seconds for dates, with months of average length; or as it is."""
        return (self.step or 1) * (_MONTH if self.unit == "months" else 1)

    def take(self, rows: slice | np.ndarray) -> "TimeAxis":
        """The axis over some of its `rows`."""
        labels = None if self.labels is None else self.labels[rows]
        return replace(self, stamps=self.stamps[rows], labels=labels)

    def split(self) -> list["TimeAxis"]:
        """An axis for each episode."""
        return [self.take(episode.rows) for episode in self.episodes]

    def with_stamps(self, parts: Sequence[np.ndarray]) -> "TimeAxis":
        """The same episodes, each with the times of one of `parts`."""
        labels = self.labels
        if labels is not None:
            labels = labels[[e.rows.start for e in self.episodes]].repeat([*map(len, parts)])
        return replace(self, stamps=np.concatenate(parts), labels=labels)

    def position(self, stamps: np.ndarray) -> np.ndarray:
        """How many steps each of `stamps` lies after the first time. The inverse of `at`."""
        return offsets_of(stamps, self.stamps[:1], self.unit) / (self.step or 1)

    def model_times(self) -> np.ndarray:
        """(T,) the numbers themselves, or for dates the days since `origin`."""
        if not is_dated(self.stamps):
            scale = self.trained_interval if self.unit == "rows" else None
            return self.stamps.astype(np.float64) * (scale or 1)
        assert self.origin is not None
        year, month, day = map(int, self.origin.rsplit("-", 2))
        start, _ = month_bounds(np.array([12 * (year - 1970) + month - 1]), self.stamps)
        return elapsed(self.stamps, start) / DAY - (day - 1)

    def describe(self, row: int) -> str:
        """The time of `row` for a message, with its episode."""
        within = "" if self.labels is None else f" of {self.episode_name} {self.labels[row]}"
        return f"{self.name} {describe_time(self.stamps[row])}{within}"

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The times of `rows` (k,), counted from the first. They may lie beyond the axis."""
        first, offsets = self.stamps[:1], rows * (self.step or 1)
        if self.unit == "months":
            start, length = month_bounds(month_numbers(first) + offsets.astype(int), first)
            share, seconds = self.phase
            return _later(start, np.minimum(share * length + seconds, length - 1))
        if self.unit == "seconds":
            return _later(first, offsets)
        whole = first.dtype.kind in "iu" and float(self.step or 1).is_integer()
        return first + (offsets.astype(np.int64) if whole else offsets)

    def spread(self, rows: np.ndarray) -> tuple["TimeAxis", np.ndarray]:
        """Put the times on `rows` (T,), counted within each episode, and fill the steps between.

        Returns the longer axis, and the row (T,) of each time on the whole of it.
        """
        parts, placed, start = [], [], 0
        for part, (_, own) in zip(self.split(), self.episodes, strict=True):
            stamps = part.stamps
            if (length := rows[own][-1] + 1) > len(stamps):
                stamps = part.at(np.arange(length))
                stamps[rows[own]] = part.stamps
            parts.append(stamps)
            placed.append(rows[own] + start)
            start += length
        return self.with_stamps(parts), np.concatenate(placed)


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


def offsets_of(stamps: np.ndarray, origin: np.ndarray, unit: str) -> np.ndarray:
    """`stamps - origin` in `unit`. Months are whole: each date counts as its month."""
    if unit == "months":
        return (month_numbers(stamps) - month_numbers(origin)).astype(np.float64)
    return elapsed(stamps, origin)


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
