"""Work out what each column of a table is for: time, place, value or error."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data import names as vocabulary
from hybrida.data.names import (
    DATE_PARTS,
    finder,
    folded,
    meaning,
    pair_errors,
    select,
    some,
    without,
)
from hybrida.data.options import ReadOptions, listed
from hybrida.data.screening import assign_errors
from hybrida.data.tables.numerals import is_text, to_numbers
from hybrida.data.tables.times import find_time

_OF_THE_STATION = re.compile(r"stn|elev(ation)?|(stations?|site|gauge)[ _]?(id|no|nr|number|code)")
_OF_THE_ROW = re.compile(r"#|no\.?|nr\.?|row|record|(.*[ _])?(date|timestamp)([ _].*)?")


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
        roles.time = find_time(sample.drop(columns=episode), free, unnamed, options, roles.notes)
    free = without(free, roles.time)
    if columns[0] in unnamed and columns[0] in free and len(unnamed) < len(columns):
        free.remove(columns[0])  # as pandas and R write them
        roles.notes.append("took the unnamed first column for row labels; data.names can name it")
    text = [name for name in free if is_text(frame[name], options)]

    places = given_places
    if options.place is None and roles.time:
        places = _find_places(frame, episode + roles.time, free, text, bool(wanted))
    if episode and places and (frame.groupby(episode)[places].nunique() <= 1).all(axis=None):
        free, places = without(free, places), []  # they describe an episode, such as a catchment
    _divide_places(frame, places, roles, options)

    calendar = [name for name in free if roles.time and meaning(name) in DATE_PARTS]
    numeric = without(free, text, places, calendar)
    numeric = [name for name in numeric if not _is_bookkeeping(frame[name], options)] or numeric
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
        if meaning(name) in vocabulary.AXES and not is_text(frame[name], options):
            roles.positions[meaning(name)] = name
        elif meaning(name) in vocabulary.QUANTITIES:
            roles.quantity = name
        else:
            roles.stations.append(name)
    if roles.stations and "z" in roles.positions:  # each depth of a profile is its own place
        others = without(places, [roles.positions["z"]])
        if frame.duplicated(listed(roles.episode) + roles.time + others).any():
            roles.stations.append(roles.positions["z"])


def _is_bookkeeping(column: pd.Series, options: ReadOptions) -> bool:
    """Whether a column numbers the rows, restates the time, or describes the only station."""
    word = folded(column.name)
    if _OF_THE_STATION.fullmatch(word):
        return column.nunique() == 1 and len(column) > 3
    if _OF_THE_ROW.fullmatch(word):
        return bool(len(column) > 3 and np.all(np.diff(to_numbers(column, options)[0]) > 0))
    return False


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
