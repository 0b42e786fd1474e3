"""The cycles of a record, such as its year, in any calendar."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_choice, check_count, check_positive

_DAY = 86400.0
_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_DATE = re.compile(r"(-?\d+)-(\d\d)(?:-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::([\d.]+))?)?)?)?")


class Season:
    """Sines and cosines of the time of each row.

    Args:
        periods: Each is "year", "day", or a number of rows.
        harmonics: How many of each period, as far as the step resolves them.
        step, unit: The time between rows, in "seconds" or "months"; or "" for plain numbers.
        first, calendar: As for `start_at`.
    """

    def __init__(
        self,
        periods: Sequence[str | float] = (),
        harmonics: int = 3,
        step: float = 1.0,
        unit: str = "",
        first: Any = 0.0,
        calendar: str = "standard",
    ) -> None:
        self.periods, self.step, self.unit = tuple(periods), check_positive("step", step), unit
        self.start_at(first, calendar)
        orders = range(1, check_count("harmonics", harmonics, 0) + 1)
        self.waves = [(p, k) for p in periods for k in orders if 2 * k <= self.rows_in(p)]

    @property
    def size(self) -> int:
        """The number of features: a constant, and two for each harmonic."""
        return 1 + 2 * len(self.waves)

    def start_at(self, first: Any, calendar: str | None = None) -> None:
        """Put row 0 at `first`: a date such as "2015-07-16", or a number if the times are such.

        A cftime date brings its own `calendar`.
        """
        self.calendar = calendar or getattr(first, "calendar", None) or "standard"
        if self.unit not in ("seconds", "months"):
            self.origin = float(first) / self.step
            return
        if (match := _DATE.match(str(first))) is None:
            raise InputError(f"The first time must be a date such as 2015-07-16, not {first!r}.")
        year, month = int(match[1]) - 1970, int(match[2]) - 1
        if self.unit == "months":  # wherever in its month a file puts the stamp
            self.origin = (12 * year + month) / self.step
            return
        days = _days_before(year, month, self.calendar) + int(match[3] or 1) - 1
        clock = sum(float(match[4 + i] or 0) * size for i, size in enumerate((3600, 60, 1)))
        self.origin = (days * _DAY + clock) / self.step

    def rows_in(self, period: str | float) -> float:
        """The length of `period` in rows."""
        if not isinstance(period, str):
            return check_positive("A period", period)
        check_choice("A period that is not a number of rows", period, ("year", "day"))
        if self.unit not in ("seconds", "months"):
            raise InputError(f"The times are not dates: give the {period} as a number of rows.")
        year = _YEARS.get(self.calendar, 365.25 if self.calendar == "julian" else 365.2425)
        days = year if period == "year" else 1
        return days * (_DAY if self.unit == "seconds" else 12 / year) / self.step

    def __call__(self, rows: Tensor) -> Tensor:
        """The features (..., size) of `rows` (...), in float64 and each of mean square one."""
        rows = rows.double().unsqueeze(-1) + self.origin
        rates = rows.new_tensor([k / self.rows_in(p) for p, k in self.waves])
        angles = 2 * math.pi * (rows * rates % 1)
        return torch.cat([torch.ones_like(rows), 2**0.5 * angles.cos(), 2**0.5 * angles.sin()], -1)


def _days_before(year: int, month: int, calendar: str) -> int:
    """The days from January 1970 to `month` (0 to 11) of the year 1970 + `year`."""

    def gregorian(months: int) -> int:
        return int(np.datetime64(months, "M").astype("M8[D]").astype(np.int64))

    if calendar == "julian":
        return 365 * year + (year + 1 + (month > 1)) // 4 + gregorian(month)
    if (length := _YEARS.get(calendar)) is None:
        return gregorian(12 * year + month)
    within = 30 * month if length == 360 else gregorian(month) + (length == 366 and month > 1)
    return length * year + within
