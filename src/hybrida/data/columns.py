"""Work out what each column of a table is for: time, place, value or error."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data import names as vocabulary
from hybrida.data.dates import CLOCK, looks_like_date
from hybrida.data.names import meaning, pair_errors, select, some
from hybrida.data.numerals import to_numbers
from hybrida.data.options import ReadOptions, listed
from hybrida.data.screening import assign_errors

DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


@dataclass
class Roles:
    """The columns of a table by purpose. All but `values` may be empty.

    Attributes:
        time: One column, a date and a clock time, or year, month, day and so on.
        stations: Columns that together name the place.
        quantity: The column that names the variable of each row.
        positions: Coordinate columns, by axis.
        errors: For each of `values`, its column of standard deviations.
    """

    time: list[str] = field(default_factory=list)
    stations: list[str] = field(default_factory=list)
    quantity: str | None = None
    positions: dict[str, str] = field(default_factory=dict)
    values: list[str] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def assign_roles(frame: pd.DataFrame, options: ReadOptions, unnamed: list[str]) -> Roles:
    """Follow the options, then conventional names, then content. `unnamed` had no header."""
    columns = list(frame.columns)
    wanted = select(listed(options.value), columns, "value")
    if not wanted and not any(meaning(name) in vocabulary.QUANTITIES for name in columns):
        wanted = select(listed(options.variables), columns, "variables")
    given_errors = select(listed(options.error), columns, "error")
    given_places = select(listed(options.place), columns, "place")
    free = _without(columns, wanted, given_errors, given_places)

    roles = Roles()
    if listed(options.time):
        roles.time = select(listed(options.time), columns, "time")
    elif options.time is not False:
        roles.time = _find_time(frame, free, unnamed, options, roles.notes)
    free = _without(free, roles.time)
    if columns[0] in unnamed and columns[0] in free and len(unnamed) < len(columns):
        free.remove(columns[0])  # the row labels that pandas and R write
    text = [name for name in free if _is_text(frame[name], options)]

    places = given_places
    if options.place is None and roles.time:
        places = _find_places(frame, roles.time, free, text, bool(wanted))
    for name in places:
        if meaning(name) in vocabulary.AXES and not _is_text(frame[name], options):
            roles.positions[meaning(name)] = name
        elif meaning(name) in vocabulary.QUANTITIES:
            roles.quantity = name
        else:
            roles.stations.append(name)

    numeric = _without(free, text, places)
    paired = pair_errors([*wanted, *numeric])
    bare = [name for name in numeric if meaning(name).removeprefix("obs_") in vocabulary.ERRORS]
    generic = [name for name in numeric if meaning(name) in vocabulary.VALUES and places]
    roles.values = wanted or generic or _without(numeric, list(paired.values()), bare) or bare
    if not roles.values:
        raise InputError(
            f"None of the columns {some(columns)} holds values to read. "
            "Check data.delimiter and data.decimal, or set data.variables."
        )
    roles.errors = assign_errors(roles.values, paired, given_errors, bare, options)
    if not wanted and (unused := _without(free, places, roles.values, [*roles.errors.values()])):
        roles.notes.append(f"left out the columns {some(unused)}")
    return roles


def _without(names: list[str], *groups: list[str]) -> list[str]:
    dropped = {name for group in groups for name in group}
    return [name for name in names if name not in dropped]


def _head(column: pd.Series) -> pd.Series:
    return column.dropna().iloc[:50]


def _is_text(column: pd.Series, options: ReadOptions) -> bool:
    """Whether a column holds words, rather than numbers with a typo or a marker among them."""
    if column.dtype.kind in "iuf":
        return False
    if column.dtype.kind in "bMmc":
        return True
    numbers, bad = to_numbers(column, options)
    digits = column[bad].iloc[:50].astype(str).str.match(r"\s*[-+<>~$€£]?\s*\d")
    numeral = digits.any() and digits.all() and not looks_like_date(column[bad].iloc[0])
    return bool(bad.any() and np.isnan(numbers).all() and not numeral)


def _is_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "iufb":
        return False
    return column.dtype.kind == "M" or _head(column).map(looks_like_date).astype(float).mean() > 0.5


def _is_clock(column: pd.Series) -> bool:
    return (
        column.dtype.kind == "O"
        and _head(column).astype(str).str.strip().str.fullmatch(CLOCK).mean() > 0.5
    )


def _find_time(
    frame: pd.DataFrame, free: list[str], unnamed: list[str], options: ReadOptions, notes: list[str]
) -> list[str]:
    named = {meaning(name): name for name in reversed(free)}
    dated = [name for name in free if _is_dates(frame[name])]
    clocks = [name for name in free if _is_clock(frame[name])]
    if len(dated) > 1:
        if len(usual := [name for name in dated if meaning(name) in vocabulary.TIMES]) != 1:
            raise InputError(f"The columns {some(dated)} all hold dates. Set data.time to one.")
        dated = usual
    if dated:
        return dated + (
            clocks[:1]
            or ([named["hour"]] if "hour" in named and frame[dated[0]].duplicated().any() else [])
        )
    if "year" in named and "month" in named:
        count = next((i for i, part in enumerate(DATE_PARTS) if part not in named), None)
        return [named[part] for part in DATE_PARTS[:count]]
    for word in (*vocabulary.TIMES, *vocabulary.COUNTERS):
        # T is as often a temperature, which does not step evenly.
        if word in named and (named[word] != "T" or _counts(frame[named[word]], options, 2)):
            return [named[word]]
    first = frame.columns[0]
    if clocks:
        return clocks[:1]
    if first in free and frame.shape[1] > 1:
        if options.date_format or (unnamed == [first] and not _is_text(frame[first], options)):
            return [first]
        if _counts(frame[first], options, 3 if first in unnamed else 8):
            notes.append(f"took {first} as the time; set data.time=false if it is a variable")
            return [first]
    return []


def _counts(column: pd.Series, options: ReadOptions, least: int) -> bool:
    """Whether a column steps evenly through at least `least` values, a few skips aside."""
    numbers = to_numbers(column, options)[0][column.notna()]
    distinct = np.unique(numbers)
    if len(distinct) < max(least, 0.9 * len(numbers)) or not np.isfinite(distinct).all():
        return False
    gaps = np.diff(distinct)
    ordered = np.all(np.diff(numbers) >= 0) or np.all(np.diff(numbers) <= 0)
    return bool(np.mean(gaps < 1.02 * gaps.min()) > (0.7 if ordered else 0.95))


def _find_places(
    frame: pd.DataFrame, time: list[str], free: list[str], text: list[str], has_values: bool
) -> list[str]:
    """The columns that say where a row was observed; none for a wide table."""
    meanings = {name: meaning(name) for name in free}
    long = frame.duplicated(time).mean() > 0.2
    generic = any(word in vocabulary.VALUES for word in meanings.values())
    places = [name for name in free if meanings[name] in ("lat", "lon")]
    keys = [name for name in free if meanings[name] in vocabulary.PLACES]
    # An id that differs in every row numbers the rows, and one station alone adds nothing.
    keys = [n for n in keys if frame[n].nunique() < len(frame) or (long and meanings[n] != "id")]
    keys = [name for name in keys if frame[name].nunique() > 1 or generic or places]
    keys += [name for name in text if meanings[name] in vocabulary.QUANTITIES]
    if long and not keys and not places:
        keys = [name for name in text if not frame.duplicated([*time, name]).mean() > 0.2][:1]
    # x, y and z are coordinates in a long table, and the state of Lorenz-63 in a wide one.
    axes = [name for name in free if meanings[name] in ("x", "y", "z")]
    if (long or generic) and (has_values or _without(free, text, keys, places, axes)):
        places += axes if long or keys else [n for n in axes if len(free) <= len(axes) + 2]
    if not has_values and not _without(free, text, keys, places):
        return keys
    return keys + places
