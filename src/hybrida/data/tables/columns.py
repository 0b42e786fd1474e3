"""Work out what each column of a table is for: time, place, value or error."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data import names as vocabulary
from hybrida.data.dates import CLOCK, looks_like_date
from hybrida.data.names import DATE_PARTS, finder, meaning, pair_errors, select, some, without
from hybrida.data.options import ReadOptions, listed
from hybrida.data.screening import assign_errors
from hybrida.data.tables.numerals import to_numbers

_ELAPSED = re.compile(r"(t|time|elapsed)[_/].+|.+_time|elapsed|(second|minute|hour|day|year)s")


@dataclass
class Roles:
    """The columns of a table by purpose. All but `values` may be empty.

    Attributes:
        time: One column, a date and a clock time, or year, month, day and so on.
        episode: The column that tells independent records apart.
        stations: Columns that together name the place.
        quantity: The column that names the variable of each row.
        chosen: The variables to keep among those that `quantity` names; all if empty.
        positions: Coordinate columns, by axis.
        errors: For each of `values`, its column of standard deviations.
    """

    time: list[str] = field(default_factory=list)
    episode: str | None = None
    stations: list[str] = field(default_factory=list)
    quantity: str | None = None
    chosen: list[str] = field(default_factory=list)
    positions: dict[str, str] = field(default_factory=dict)
    values: list[str] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def assign_roles(frame: pd.DataFrame, options: ReadOptions, unnamed: list[str]) -> Roles:
    """Follow the options, then conventional names, then content. `unnamed` had no header."""
    columns = list(frame.columns)
    wanted = select(listed(options.value), columns, "value")
    # In a long table with a "value" column, data.variables chooses among the rows instead.
    among_rows = any(meaning(name) in vocabulary.VALUES for name in columns)
    variables = listed(options.variables)
    if not wanted and not (among_rows and None in map(finder(columns), variables)):
        wanted, variables = select(variables, columns, "variables"), []
    given_errors = select(listed(options.error), columns, "error")
    given_places = select(listed(options.place), columns, "place")
    episode = select(listed(options.episode), columns, "episode")
    inputs = [columns[i] for i in map(finder(columns), listed(options.inputs)) if i is not None]
    inputs += [error for name, error in pair_errors(columns).items() if name in inputs]
    free = without(columns, wanted, given_errors, given_places, episode, inputs)

    roles = Roles(episode=next(iter(episode), None), chosen=variables)
    if listed(options.time):
        roles.time = select(listed(options.time), columns, "time")
    elif options.time is not False:
        sample = frame  # times start afresh in each episode, so the longest stands for all
        if episode and len(usual := frame[episode[0]].mode()):
            sample = frame[(frame[episode[0]] == usual.iloc[0]).to_numpy(bool, na_value=False)]
        roles.time = _find_time(sample.drop(columns=episode), free, unnamed, options, roles.notes)
    free = without(free, roles.time)
    if columns[0] in unnamed and columns[0] in free and len(unnamed) < len(columns):
        free.remove(columns[0])  # as pandas and R write them
        roles.notes.append("took the unnamed first column for row labels; data.names can name it")
    text = [name for name in free if _is_text(frame[name], options)]

    places = given_places
    if options.place is None and roles.time:
        places = _find_places(frame, episode + roles.time, free, text, bool(wanted))
    if episode and places and (frame.groupby(episode)[places].nunique() <= 1).all(axis=None):
        free, places = without(free, places), []  # they describe an episode, such as a catchment
    _divide_places(frame, places, roles, options)

    calendar = [name for name in free if roles.time and meaning(name) in DATE_PARTS]
    numeric = without(free, text, places, calendar)
    paired = pair_errors([*wanted, *numeric])
    bare = [name for name in numeric if meaning(name).removeprefix("obs_") in vocabulary.ERRORS]
    generic = [name for name in numeric if meaning(name) in vocabulary.VALUES and places]
    roles.values = wanted or generic or without(numeric, list(paired.values()), bare) or bare
    if not roles.values:
        raise InputError(
            f"None of the columns {some(columns)} holds values to read. "
            "Check data.delimiter and data.decimal, or set data.variables."
        )
    # A column called "value" says nothing of what it holds: then the places are the names.
    nameless = len(roles.values) == 1 and meaning(roles.values[0]) in vocabulary.VALUES
    if nameless and len(roles.stations) == 1 and not (roles.quantity or roles.positions):
        roles.quantity = roles.stations.pop()
    roles.errors = assign_errors(roles.values, paired, given_errors, bare, options)
    if not wanted and (unused := without(free, places, roles.values, [*roles.errors.values()])):
        roles.notes.append(f"left out the columns {some(unused)}")
    return roles


def _divide_places(
    frame: pd.DataFrame, places: list[str], roles: Roles, options: ReadOptions
) -> None:
    """Enter each of `places` in `roles` as a coordinate, the variable's name or a station's."""
    for name in places:
        if meaning(name) in vocabulary.AXES and not _is_text(frame[name], options):
            roles.positions[meaning(name)] = name
        elif meaning(name) in vocabulary.QUANTITIES:
            roles.quantity = name
        else:
            roles.stations.append(name)
    if roles.stations and "z" in roles.positions:  # each depth of a profile is its own place
        others = without(places, [roles.positions["z"]])
        if frame.duplicated(listed(roles.episode) + roles.time + others).any():
            roles.stations.append(roles.positions["z"])


def _is_text(column: pd.Series, options: ReadOptions) -> bool:
    """Whether a column holds words, rather than numbers with a typo or a marker among them."""
    if column.dtype.kind in "iufm":
        return False
    if column.dtype.kind in "bMc":
        return True
    numbers, bad = to_numbers(column, options)
    digits = column[bad].iloc[:50].astype(str).str.match(r"\s*[-+<>~$€£(]?\s*\d")
    numeral = digits.any() and digits.all() and not looks_like_date(column[bad].iloc[0])
    return bool(bad.any() and np.isnan(numbers).all() and not numeral)


def _mostly(column: pd.Series, test: Callable[[Any], Any]) -> bool:
    """Whether most of the first cells of a column that is not numeric pass `test`."""
    cells = [] if column.dtype.kind in "iufb" else column.dropna().iloc[:50].tolist()
    return sum(bool(test(cell)) for cell in cells) > len(cells) / 2


def _find_time(
    frame: pd.DataFrame, free: list[str], unnamed: list[str], options: ReadOptions, notes: list[str]
) -> list[str]:
    named = {meaning(name): name for name in reversed(free)}
    dated = [name for name in free if _mostly(frame[name], looks_like_date)]
    clocks = [n for n in free if _mostly(frame[n], lambda cell: CLOCK.fullmatch(str(cell).strip()))]
    if len(dated) > 1:
        if len(usual := [name for name in dated if meaning(name) in vocabulary.TIMES]) != 1:
            raise InputError(f"The columns {some(dated)} all hold dates. Set data.time to one.")
        dated = usual
    if dated:
        hourly = "hour" in named and frame[dated[0]].duplicated().any()
        return dated + (clocks[:1] or ([named["hour"]] if hourly else []))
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
    for name in free:  # uneven times give themselves away only by their name and their order
        likely = _ELAPSED.fullmatch(meaning(name)) and len(frame) > 3
        if likely and np.all(np.diff(to_numbers(frame[name], options)[0]) > 0):
            notes.append(f"took {name} as the time; set data.time=false if it is a variable")
            return [name]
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


def _locates(frame: pd.DataFrame, name: str, time: list[str], keys: list[str]) -> bool:
    """Whether a column is fixed for each station, or keeps returning to a few places."""
    if keys and frame.groupby(keys)[name].nunique().max() <= 1:
        return True
    shared = frame.duplicated(time + keys).sum()
    return (
        frame[name].nunique() <= len(frame) / 2
        and frame.duplicated([*time, *keys, name]).sum() < shared
    )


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
        known = (*vocabulary.VALUES, *vocabulary.ERRORS, *vocabulary.AXES)
        others = [
            n for n in free if generic and meanings[n] not in known and _locates(frame, n, time, [])
        ]
        keys = [n for n in text + others if frame.duplicated([*time, n]).mean() <= 0.2][:1]
    # x, y and z are coordinates in a long table, and the state of Lorenz-63 in a wide one.
    axes = [name for name in free if meanings[name] in ("x", "y", "z")]
    if not generic:
        axes = [name for name in axes if long and _locates(frame, name, time, keys + places)]
    if has_values or without(free, text, keys, places, axes):
        places += axes
    if not has_values and not without(free, text, keys, places):
        return keys
    return keys + places
