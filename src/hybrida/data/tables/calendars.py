"""Tables laid out like a calendar, such as a row for each year and a column for each month."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.names import PLACES, QUANTITIES, finder, folded, meaning, some, without
from hybrida.data.options import ReadOptions, listed
from hybrida.data.tables.numerals import to_numbers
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
    if sorted(columns) not in map(list, counts):
        return table
    if [*columns] != sorted(columns) and [*columns.values()] != sorted(columns.values()):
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
    steps = 3 * steps - 2 if len(steps) == 4 else steps - (steps.min() if part == "hour" else 0)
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
