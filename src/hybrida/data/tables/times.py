"""Which columns of a table tell the time, and the time of each row."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.dates import CLOCK, compact_dates, looks_like_date, parse_times
from hybrida.data.names import COUNTERS, DATE_PARTS, TIMES, meaning, some
from hybrida.data.options import ReadOptions
from hybrida.data.screening import Where
from hybrida.data.tables.numerals import is_text, require_numbers, to_numbers

_ELAPSED = re.compile(r"(t|time|elapsed)[_/].+|.+_time|elapsed|(second|minute|hour|day|year)s")
# For each part of a date: how else it is headed, and its highest value.
_SHORT = {
    "year": (("yy", "yyyy"), 2500),
    "month": (("mo", "mon", "mnth", "mm"), 12),
    "day": (("dy", "da", "dd"), 31),
    "hour": (("hr", "hh"), 24),
    "minute": (("mn", "min", "mm"), 59),
    "second": (("sec", "ss"), 60),
}
# What else may follow a year, and what stands between the two in a date.
_WITHIN_YEAR = dict.fromkeys(("doy", "day_of_year", "dayofyear", "jday", "yday"), "-D")
_WITHIN_YEAR |= {"week": "-W", "quarter": "-Q", "qtr": "-Q"}


def find_time(
    frame: pd.DataFrame, free: list[str], unnamed: list[str], options: ReadOptions, notes: list[str]
) -> list[str]:
    """The columns among `free` that tell the time, if any do. A guess adds to `notes`."""
    named = {meaning(name): name for name in reversed(free)}
    dated = [name for name in free if _mostly(frame[name], looks_like_date)]
    clocks = [n for n in free if _mostly(frame[n], lambda cell: CLOCK.fullmatch(str(cell).strip()))]
    if len(dated) > 1:
        if len(usual := [name for name in dated if meaning(name) in TIMES]) != 1:
            raise InputError(f"The columns {some(dated)} all hold dates. Set data.time to one.")
        dated = usual
    if dated:
        hourly = "hour" in named and frame[dated[0]].duplicated().any()
        return dated + (clocks[:1] or ([named["hour"]] if hourly else []))
    if len(parts := _date_parts(frame, free, options)) > 1:
        return parts
    for word in (*TIMES, *COUNTERS):
        # T is as often a temperature, which does not step evenly.
        if word in named and (named[word] != "T" or _counts(frame[named[word]], options, 2)):
            return [named[word]]
    first = frame.columns[0]
    if found := clocks or [name for name in free if _holds_compact_dates(frame[name])]:
        return found[:1]
    if first in free and frame.shape[1] > 1:
        if options.date_format or (unnamed == [first] and not is_text(frame[first], options)):
            return [first]
        if _counts(frame[first], options, 3 if first in unnamed else 8):
            notes.append(f"took {first} as the time; set data.time=false if it is a variable")
            return [first]
    for name in free:  # uneven times give themselves away only by their name and their order
        likely = _ELAPSED.fullmatch(meaning(name)) and len(frame) > 3
        if likely and np.all(np.diff(to_numbers(frame[name], options)[0]) > 0):
            notes.append(f"took {name} as the time; set data.time=false if it is a variable")
            return [name]
    return []


def _date_parts(frame: pd.DataFrame, free: list[str], options: ReadOptions) -> list[str]:
    """The columns of the year, the month and so on. A short heading must follow the last part."""
    parts: list[str] = []
    for part in DATE_PARTS:
        short, highest = _SHORT[part]
        following = free[free.index(parts[-1]) + 1 :][:1] if parts else free
        found = [name for name in free if meaning(name) == part] or [
            name
            for name in following
            if meaning(name) in short
            and np.isin(to_numbers(frame[name], options)[0], range(highest + 1)).all()
        ]
        if not found:
            break
        doubtful = part == "minute" and meaning(found[0]) != part  # millimetres, or a minimum
        if doubtful and frame[found[0]].nunique() > 1 and not frame.duplicated(parts).any():
            break
        parts.append(found[0])
    if len(parts) == 1 and frame[parts[0]].duplicated().any():
        return parts + [name for name in free if meaning(name) in _WITHIN_YEAR][:1]
    return parts


def _holds_compact_dates(column: pd.Series) -> bool:
    """Whether a column is of numbers such as 20240131, and of more than one."""
    numbers = column.to_numpy()
    likely = numbers.dtype.kind == "i" and numbers.min() > 1e7 and np.ptp(numbers) > 0
    return bool(likely and len(numbers) > 3 and compact_dates(numbers).dtype.kind == "M")


def _mostly(column: pd.Series, test: Callable[[Any], Any]) -> bool:
    """Whether most of the first cells of a column that is not numeric pass `test`."""
    cells = [] if column.dtype.kind in "iufb" else column.dropna().iloc[:50].tolist()
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _counts(column: pd.Series, options: ReadOptions, least: int) -> bool:
    """Whether a column steps evenly through at least `least` values, a few skips aside."""
    numbers = to_numbers(column, options)[0][column.notna()]
    distinct = np.unique(numbers)
    if len(distinct) < max(least, 0.9 * len(numbers)) or not np.isfinite(distinct).all():
        return False
    gaps = np.diff(distinct)
    ordered = np.all(np.diff(numbers) >= 0) or np.all(np.diff(numbers) <= 0)
    return bool(np.mean(gaps < 1.02 * gaps.min()) > (0.7 if ordered else 0.95))


def row_times(columns: pd.DataFrame, options: ReadOptions, where: Where) -> np.ndarray:
    """The time (N,) of each row, from one column or several."""
    column = columns.iloc[:, 0]
    if columns.shape[1] > 1:
        return parse_times(_joined(columns, options), options, where)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    elif options.date_format is None and _spells_numbers(column, options):
        numbers = require_numbers(column, options, where)
        column = pd.Series(numbers if np.any(numbers % 1) else numbers.astype(np.int64))
    return parse_times(column.to_numpy(), options, where)


def _spells_numbers(column: pd.Series, options: ReadOptions) -> bool:
    return column.dtype.kind == "O" and np.isfinite(to_numbers(column.iloc[:20], options)[0]).any()


def _joined(columns: pd.DataFrame, options: ReadOptions) -> np.ndarray:
    """Several time columns as one of text: a date and a clock, or year, month, day and so on."""
    parts = [columns[name].astype(str).str.strip().str.removesuffix(".0") for name in columns]
    if options.date_format is not None:
        return parts[0].str.cat(parts[1:], sep=" ").to_numpy()
    if len(parts) == 2 and (form := _WITHIN_YEAR.get(meaning(columns.columns[1]))):
        return (parts[0] + form + parts[1].str.lstrip("QqWw")).to_numpy()
    if parts[0].str.fullmatch(r"\d{4}").any():
        separators = "--T::"
    else:
        parts[0], separators = parts[0].str.removesuffix(" 00:00:00"), " ::"
        if len(parts) == 2 and not parts[1].str.contains(":").any():
            parts.append("00")
    text = parts[0]
    for separator, part in zip(separators, parts[1:], strict=False):
        text = text + separator + (part if isinstance(part, str) else part.str.zfill(2))
    return text.to_numpy()
