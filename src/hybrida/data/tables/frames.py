"""Turn a table, wide or long, into a record."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.names import finder, select, without
from hybrida.data.options import ReadOptions, listed
from hybrida.data.record import Record
from hybrida.data.screening import Where, check_errors, distribute, screen
from hybrida.data.spacing import find_time_axis, number_rows, require_memory
from hybrida.data.tables.columns import Roles, assign_roles
from hybrida.data.tables.numerals import is_missing, require_numbers
from hybrida.data.tables.places import as_given, find_places, label_rows
from hybrida.data.tables.table import Table, row_names
from hybrida.data.tables.times import row_times


def from_table(table: Table, options: ReadOptions) -> Record:
    """The variables of `table`, other than `options.inputs`."""
    options = replace(options, decimal=table.decimal or options.decimal)
    if options.place is None and table.places:
        options = replace(options, place=without(table.places, listed(options.episode)) or False)
    roles = assign_roles(table.frame, options, list(table.unnamed))
    frame = _wanted_rows(table.frame, roles, options)
    where, typed = row_names(frame), table.decimal is not None
    values, errors = _numbers(frame, roles, options, where)
    kinds, names = _variables(frame, roles, where)
    episodes = None
    if roles.episode is not None:
        codes, labels = label_rows(frame[[roles.episode]], where)
        episodes = codes, as_given(labels, frame[[roles.episode]], typed)
    if roles.time:
        stamps = row_times(frame[roles.time], options, where)
        axis, rows = find_time_axis(stamps, options, len(names), where, episodes)
        alone = len(roles.time) == 1 and roles.time[0] not in table.unnamed
        title, zone = (
            roles.time[0] if alone else "time",
            getattr(frame[roles.time[0]].dtype, "tz", None),
        )
        axis = replace(axis, name=title, zone=zone)
    else:
        axis, rows = number_rows(len(frame), options.step, episodes)
    name = "row" if axis.name in names else axis.name
    axis = replace(axis, name=name, episode_name=roles.episode or "episode")
    places = find_places(frame, roles, rows, options, where, typed)

    shape = (len(axis.stamps), len(names) // len(roles.values), places.grid.cells.size)
    width = len(names) * shape[2]
    cause = f"{shape[0]:,} times of {width:,} columns make a table of mostly gaps."
    require_memory(shape[0] * width, cause, "Set a longer data.step, or check data.place.")
    slots = np.ravel_multi_index((rows, kinds, places.cells), shape)
    values, errors = distribute(
        values,
        errors,
        slots,
        math.prod(shape),
        options.duplicates,
        where,
        lambda row: axis.describe(rows[row]),
    )

    def by_variable(array: np.ndarray) -> np.ndarray:
        """(T * kinds * cells, value columns) to (T, names * cells)."""
        return array.reshape(*shape, -1).swapaxes(2, 3).reshape(shape[0], width)

    positions = places.positions
    return Record(
        values=by_variable(values),
        errors=None if errors is None else by_variable(errors),
        names=tuple(names),
        time_axis=axis,
        grid=places.grid,
        attrs={name: table.attrs[name] for name in names if name in table.attrs},
        positions=None if positions is None else np.concatenate([positions] * len(names), axis=-2),
        position_names=places.position_names,
        scattered=places.scattered,
        notes=(*table.notes, *roles.notes),
    )


def _wanted_rows(frame: pd.DataFrame, roles: Roles, options: ReadOptions) -> pd.DataFrame:
    """Leave out rows with neither a time nor a value, and those of variables not asked for."""
    if roles.time:
        empty = is_missing(frame[roles.time[0]], options)
        if empty.any():
            empty[empty] = np.all([is_missing(frame[n][empty], options) for n in roles.values], 0)
            frame = frame[~empty]
    if roles.chosen:
        labels = frame[roles.quantity].astype(str).str.strip() if roles.quantity else None
        among = roles.values if labels is None else labels.dropna().unique().tolist()
        roles.chosen = select(roles.chosen, among, "variables")
        frame = frame if labels is None else frame[labels.isin(roles.chosen)]
    elif roles.quantity and options.inputs:
        find = finder([str(name) for name in options.inputs])
        labels = frame[roles.quantity].astype(str).str.strip()
        frame = frame[~labels.isin([name for name in labels.unique() if find(name) is not None])]
    if frame.empty:
        raise InputError("It holds no rows of numbers.")
    return frame


def _variables(frame: pd.DataFrame, roles: Roles, where: Where) -> tuple[np.ndarray, list[str]]:
    """Which kind of variable each row (N,) holds, and the names: each kind's value columns."""
    if roles.quantity is None:
        return np.zeros(len(frame), np.int64), roles.values
    kinds, found = label_rows(frame[[roles.quantity]], where)
    labels = roles.chosen or found.tolist()
    kinds = pd.Index(labels).get_indexer(found)[kinds]
    if len(roles.values) == 1:
        return kinds, labels
    return kinds, [f"{label} {name}" for label in labels for name in roles.values]


def _numbers(
    frame: pd.DataFrame, roles: Roles, options: ReadOptions, where: Where
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values (N, k) and their errors (N, k), checked."""
    values = np.empty((len(frame), len(roles.values)))
    errors = np.empty_like(values) if roles.errors else None
    for index, name in enumerate(roles.values):
        column = require_numbers(frame[name], options, where)
        screen(column, name, options, where)
        values[:, index] = column
        if errors is not None:
            spread = np.full(len(frame), np.nan)
            if name in roles.errors:
                spread = require_numbers(frame[roles.errors[name]], options, where)
            errors[:, index] = check_errors(spread, column, name, where)
    return values, errors
