"""A table of observations for one analysis: each row a variable, a place, a value and an error."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError, check_positive
from hybrida.data import names as vocabulary
from hybrida.data.files import format_of, naming, open_netcdf
from hybrida.data.names import finder, meaning, pair_errors, select, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.screening import assign_errors, check_errors, screen
from hybrida.data.tables.loading import load_table
from hybrida.data.tables.numerals import require_numbers
from hybrida.data.tables.table import Table
from hybrida.offline.members import values_of


@dataclass(frozen=True)
class ObservationTable:
    """The observations in a file.

    Attributes:
        rows: One for each, with the columns variable, lat, lon, value and error. The index is the
            line of a text file, or the row of a NetCDF one.
        frame: The whole table, for the column that gives the depth.
    """

    rows: pd.DataFrame
    frame: pd.DataFrame
    options: ReadOptions
    notes: list[str]

    def numbers(self, column: str) -> np.ndarray:
        """The entry (m,) of each observation in another `column` of the file."""
        numbers = pd.Series(_numbers(self.frame, column, self.options), self.frame.index)
        return numbers.loc[self.rows.index].to_numpy()


def read_observations(
    path: Path, fields: list[str], noise_std: Any, options: ReadOptions
) -> ObservationTable:
    """The observations of `fields` in a text or NetCDF table. Rows with no value are left out.

    The table has either a column that names each row's variable, or a column for each variable.
    `noise_std` is a number or a mapping by variable, and replaces the table's own errors.
    """
    with naming(path):
        if format_of(path) == "netcdf":
            frame, notes = _from_netcdf(path), []
        else:
            table = load_table(path, options)
            frame, notes = Table.of(table.frame, options).frame, table.notes
            options = replace(options, decimal=table.decimal)
        rows = _rows(frame, fields, noise_std, options)
    for column in frame:
        if meaning(column) in vocabulary.TIMES and (count := frame[column].nunique()) > 1:
            notes.append(
                f"{column} has {count:,} values, but all rows count as of the members' time"
            )
    return ObservationTable(rows, frame, options, notes)


def _from_netcdf(path: Path) -> pd.DataFrame:
    """The variables along the dimension of the latitudes."""
    with open_netcdf(path) as dataset:
        variables = dataset.variables
        along = [variables[name].dimensions for name in variables if meaning(name) == "lat"]
        columns = {
            name: variable[:] if variable.dtype in (str, "S1") else values_of(variable)
            for name, variable in variables.items()
            if along and variable.dimensions[:1] == along[0]
        }
    for name, column in columns.items():
        if column.dtype == "S1" and column.ndim == 2:  # how NetCDF 3 stores text
            columns[name] = np.array([b"".join(row).decode() for row in np.ma.filled(column, b"")])
    frame = pd.DataFrame({name: column for name, column in columns.items() if column.ndim == 1})
    return frame.rename_axis("row")


def _where(frame: pd.DataFrame) -> Any:
    return lambda row: f"{frame.index.name} {frame.index[row]}"


def _numbers(frame: pd.DataFrame, column: str, options: ReadOptions) -> np.ndarray:
    numbers = require_numbers(frame[column], options, _where(frame))
    screen(numbers, column, options, _where(frame))
    return numbers


def _called(frame: pd.DataFrame, words: tuple[str, ...]) -> list[str]:
    return [name for name in frame if meaning(name).removeprefix("obs_") in words]


def _rows(
    frame: pd.DataFrame, fields: list[str], noise_std: Any, options: ReadOptions
) -> pd.DataFrame:
    columns, find = list(frame), finder(fields)
    axes = [_called(frame, (axis,)) for axis in ("lat", "lon")]
    if any(len(found) != 1 for found in axes):
        raise InputError(f"It needs one column lat and one lon, but has {some(columns) or 'none'}.")
    wanted = select(listed(options.variables), fields, "variables")
    stated = _stated_errors(noise_std, fields)
    parts = _by_variable(frame, fields, wanted, options)
    values = list(dict.fromkeys(column for _, column, _ in parts))
    given = select(listed(options.error), columns, "error")
    bare = _called(frame, vocabulary.ERRORS)
    errors = assign_errors(values, pair_errors(columns), given, bare, options)
    tables = []
    for label, column, part in parts:
        if (index := find(label)) is None:
            raise InputError(
                f"{_where(part)(0).capitalize()} observes {label!r}, but the members have only "
                f"{some(fields)}. Rename it, or choose among the rows with data.variables."
            )
        name, value = fields[index], _numbers(part, column, options)
        part, value = part[~np.isnan(value)], value[~np.isnan(value)]
        if name in stated or not len(part):
            error = np.full(len(part), stated.get(name))
        elif column in errors:
            error = require_numbers(part[errors[column]], options, _where(part))
            error = check_errors(error, value, name, _where(part))
        else:
            raise InputError(f"{name!r} has no errors. Add a column error, or set data.noise_std.")
        lat, lon = (require_numbers(part[found[0]], options, _where(part)) for found in axes)
        if (bad := ~((np.abs(lat) <= 90) & (np.abs(lon) <= 720))).any():
            row = int(bad.argmax())
            raise InputError(
                f"{_where(part)(row).capitalize()} is at latitude {lat[row]:g} and longitude "
                f"{lon[row]:g}, which is no place in degrees. Correct it."
            )
        found = {"variable": name, "lat": lat, "lon": lon, "value": value, "error": error}
        tables += [pd.DataFrame(found, part.index)] * bool(len(part))
    if not tables:
        raise InputError(f"It holds no values of {some(wanted or fields)}.")
    return pd.concat(tables).sort_index(kind="stable")


def _by_variable(
    frame: pd.DataFrame, fields: list[str], wanted: list[str], options: ReadOptions
) -> list[tuple[str, str, pd.DataFrame]]:
    """For each variable: the table's name for it, the column of its values, and its rows."""
    among, find = wanted or fields, finder(wanted or fields)
    value = select(listed(options.value), list(frame), "value") or _called(frame, vocabulary.VALUES)
    kind = _called(frame, (*vocabulary.QUANTITIES, "var", "field"))
    if len(value) == 1 and len(kind) == 1:
        groups = frame.groupby(frame[kind[0]].fillna("").astype(str).str.strip())
        return [(k, value[0], part) for k, part in groups if not wanted or find(k) is not None]
    if len(value) == 1 and len(among) == 1:
        return [(among[0], value[0], frame)]
    if named := [name for name in frame if find(name) is not None]:
        return [(name, name, frame) for name in named]
    raise InputError(
        f"Its columns {some(frame)} do not say which of {some(fields)} is observed. Give it the "
        "columns variable and value, or a column named after each; or set data.variables to one."
    )


def _stated_errors(noise_std: Any, fields: list[str]) -> dict[str, float]:
    if not isinstance(noise_std, Mapping):
        noise_std = {} if noise_std is None else dict.fromkeys(fields, noise_std)
    return {
        select([name], fields, "noise_std")[0]: check_positive("data.noise_std", std)
        for name, std in noise_std.items()
    }
