"""Tables laid out like a calendar, such as a row for each year and a column for each month."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.dates import looks_like_date
from hybrida.data.names import (
    COUNTERS,
    PLACES,
    QUANTITIES,
    TIMES,
    finder,
    folded,
    meaning,
    some,
    without,
)
from hybrida.data.options import ReadOptions, listed
from hybrida.data.tables.numerals import is_text, to_numbers
from hybrida.data.tables.table import Table

_MONTHS = "january february march april may june july august september october november december"
_NUMBERED = {
    "month": re.compile(r"(?:m|month)?[ _]?(\d\d?)"),
    "quarter": re.compile(r"(?:q|qtr|quarter)[ _]?(\d)"),
    "day": re.compile(r"(?:d|day)?[ _]?(\d\d?)"),
    "hour": re.compile(r"(?:h|hr|hour)[ _]?(\d\d?)|(\d\d?):00(?::00)?"),
}


def unfold(table: Table, options: ReadOptions) -> Table:
    """One column `value` in place of columns for the months, quarters, days or hours of a row.

    Any other table stays as it is, and so does one whose time or whose columns `options` name.
    """
    frame, named = table.frame, {meaning(name): name for name in reversed(list(table.frame))}
    asked = map(finder(list(frame)), listed(options.variables) + listed(options.value))
    if options.time is not None or any(index is not None for index in asked):
        return table
    if len(years := [name for name in frame if re.fullmatch(r"(1[89]|20)\d\d", name)]) > 3:
        return _by_year(table, years, options)
    year = named.get("year")
    if year is None and _holds_years(frame.iloc[:, 0], options):
        year = frame.columns[0]
    if year and "month" in named:
        keys, part, counts = {"year": year, "month": named["month"]}, "day", [range(1, 32)]
    elif year:
        keys, part, counts = {"year": year}, "month", [range(1, 13)]
    elif "date" in named:
        keys, part, counts = {"date": named["date"]}, "hour", [range(24), range(1, 25)]
    else:
        return table
    columns = _numbered(list(frame), part)
    if part == "month" and [*(quarters := _numbered(list(frame), "quarter"))] == [1, 2, 3, 4]:
        columns, counts = columns or quarters, [range(1, 13), range(1, 5)]
    if part == "month" and len(table.unnamed) == frame.shape[1] == 13 and len(frame) > 1:
        yearly = np.all(np.diff(to_numbers(frame[year], options)[0]) == 1)
        columns = dict(enumerate(frame.columns[1:], 1)) if yearly else {}  # as climate indices are
    season = part == "month" and sum(name.isalpha() for name in columns.values()) >= 3
    if sorted(columns) not in map(list, counts) and not season:
        return table
    ordered = sorted(columns) in ([*columns], [*columns][::-1])
    if not ordered and (len(columns) < 12 or [*columns.values()] != sorted(columns.values())):
        raise InputError(
            f"The columns {some(columns.values(), 4)} are out of the calendar's order, so the "
            f"{[*keys][-1]} of each is in doubt. Give the table a row for each date, or set "
            f"data.time={[*keys.values()][-1]} to read each column as a variable."
        )
    kept = [name for name in frame if meaning(name) in (*PLACES, *QUANTITIES, "lat", "lon")]
    kept += without(listed(options.place) + listed(options.episode), kept)
    kept = [name for name in frame if finder(kept)(name) is not None]
    steps, rows = np.array([*columns]), np.arange(len(frame)).repeat(len(columns))
    long = (
        frame[kept]
        .iloc[rows]
        .assign(**{key: frame[name].to_numpy()[rows] for key, name in keys.items()})
    )
    if part == "hour":
        steps -= steps.min()
    elif len(steps) == 4 and not season:  # quarters
        steps = 3 * steps - 2
    cells = frame[[*columns.values()]].to_numpy(object).ravel()
    long = long.assign(
        **{part: np.tile(steps, len(frame)), "value": pd.Series(cells).infer_objects().to_numpy()}
    )
    if part == "day":  # such tables fill the days that a month lacks
        numbers = {key: to_numbers(long[key], options)[0] for key in ("year", "month", "day")}
        exists = pd.to_datetime(pd.DataFrame(numbers), errors="coerce").notna().to_numpy()
        long = long[exists | (numbers["day"] < 29)]
    first, *_, last = columns.values()
    notes = [f"read the columns {first} to {last} as one series; data.time keeps them apart"]
    if unused := without(frame, kept, keys.values(), columns.values()):
        notes.append(f"left out the columns {some(unused)}")
    attrs = {"value": table.attrs[first]} if first in table.attrs else {}
    return replace(table, frame=long, unnamed=(), attrs=attrs, notes=[*table.notes, *notes])


def _by_year(table: Table, years: list[str], options: ReadOptions) -> Table:
    """A table with a column for each of `years` and a named row for each variable, turned over."""
    frame = table.frame
    others = without(frame, years)
    labels = [n for n in others if is_text(frame[n], options) and frame[n].is_unique]
    if not labels or any(meaning(name) in TIMES + COUNTERS for name in others):
        return table
    if looks_like_date(frame[labels[0]].iloc[0]) or _numbered(
        [*map(str, frame[labels[0]])], "month"
    ):
        raise InputError(
            f"It has a column for each year, and the rows of {labels[0]!r} are times too. Give the "
            f"table a row for each date, or set data.time={labels[0]} to keep the years apart."
        )
    turned = frame[years].set_axis(frame[labels[0]].astype(str).tolist()).T.infer_objects()
    turned = turned.set_axis([*map(int, years)]).assign(year=[*map(int, years)])
    note = f"read the columns {years[0]} to {years[-1]} as times; data.time=false keeps them apart"
    return replace(table, frame=turned, unnamed=(), attrs={}, notes=[*table.notes, note])


def _holds_years(column: pd.Series, options: ReadOptions) -> bool:
    numbers = to_numbers(column.iloc[:50], options)[0]
    return bool(np.all((numbers >= 1000) & (numbers <= 2500) & (numbers % 1 == 0)))


def _numbered(names: list[str], part: str) -> dict[int, str]:
    """The columns that name a `part` of the calendar, by its number."""
    found: dict[int, str] = {}
    for name in names:
        word = folded(name).rstrip(".")
        months = [n for n, month in enumerate(_MONTHS.split(), 1) if month.startswith(word)]
        if match := _NUMBERED[part].fullmatch(word):
            found[int(match[match.lastindex or 1])] = name
        elif part == "month" and len(word) >= 3 and months:
            found[months[0]] = name
    return found
