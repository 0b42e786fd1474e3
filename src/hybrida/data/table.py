"""Turn a table, wide or long, into a record."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.columns import Roles, assign_roles
from hybrida.data.dates import parse_times
from hybrida.data.names import VALUES, meaning, select, some
from hybrida.data.numerals import require_numbers, to_numbers
from hybrida.data.options import ReadOptions, listed
from hybrida.data.places import find_places, label_rows
from hybrida.data.record import Record
from hybrida.data.screening import Where, check_errors, distribute, screen
from hybrida.data.spacing import regularize, require_memory
from hybrida.data.timeaxis import TimeAxis


def from_table(frame: pd.DataFrame, options: ReadOptions, units: Sequence[str] = ()) -> Record:
    """Read `frame`, whose index serves only to name rows in messages. `units` go by column."""
    frame, unnamed, unit_of = _named(frame, options, units)
    roles = assign_roles(frame, options, unnamed)
    if roles.time:
        frame = frame[frame[roles.time + roles.values].notna().any(axis=1)]
    if frame.empty:
        raise InputError("It holds no rows of numbers.")
    lines = frame.index

    def where(row: int) -> str:
        return f"{'line' if lines.name == 'line' else 'row'} {lines[row]}"

    values, errors = _numbers(frame, roles, options, where)
    # A column called "value" says nothing of what it holds: then the places are the names.
    generic = len(roles.values) == 1 and meaning(roles.values[0]) in VALUES
    if generic and len(roles.stations) == 1 and not (roles.quantity or roles.positions):
        roles.quantity = roles.stations.pop()
    kinds, names = np.zeros(len(frame), np.int64), roles.values
    if roles.quantity:
        kinds, labels = label_rows(frame[[roles.quantity]], where)
        single = len(roles.values) == 1
        names = [str(k) if single else f"{k} {name}" for k in labels for name in roles.values]

    if roles.time:
        axis, rows = regularize(
            _stamps(frame[roles.time], options, where), options.step, len(names), where
        )
        title = roles.time[0] if len(roles.time) == 1 and roles.time[0] not in unnamed else "time"
        axis = replace(axis, name=title, zone=getattr(frame[roles.time[0]].dtype, "tz", None))
    else:
        axis, rows = TimeAxis.of_rows(len(frame), options.step), np.arange(len(frame))
    if axis.name in names:
        axis = replace(axis, name="row")

    length, count = len(axis.stamps), len(names) // len(roles.values)
    places = find_places(frame, roles, rows, kinds, options, where)
    size = places.grid.cells.size
    cause = f"{length:,} times of {len(names) * size:,} columns make a table of mostly gaps."
    require_memory(
        length * len(names) * size, cause, "Set a longer data.step, or check data.place."
    )
    slots = (rows * count + kinds) * size + places.cells
    merged = distribute(values, errors, slots, length * count * size, options.duplicates, where)

    chosen = names
    if (
        roles.quantity
        and options.variables is not None
        and (options.value or len(roles.values) == 1)
    ):
        chosen = select(listed(options.variables), names, "variables")
    picked = slice(None) if chosen is names else [names.index(name) for name in chosen]

    def by_variable(array: np.ndarray) -> np.ndarray:
        """(T * kinds * cells, columns) to (T, names * cells)."""
        array = array.reshape(length, count, size, -1).swapaxes(2, 3).reshape(length, -1, size)
        return np.ascontiguousarray(array[:, picked]).reshape(length, -1)

    positions = places.positions
    return Record(
        values=by_variable(merged[0]),
        errors=None if merged[1] is None else by_variable(merged[1]),
        names=tuple(chosen),
        time_axis=axis,
        grid=places.grid,
        attrs={name: {"units": unit_of[name]} for name in chosen if unit_of.get(name)},
        positions=None if positions is None else np.concatenate([positions] * len(chosen), axis=-2),
        position_names=places.position_names,
        scattered=places.scattered,
        notes=tuple(roles.notes),
    )


def _named(
    frame: pd.DataFrame, options: ReadOptions, units: Sequence[str]
) -> tuple[pd.DataFrame, list[str], dict[str, str]]:
    """The frame with a distinct name for each column, the names made up, and the units by name."""
    flat = (" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns)
    names = [name.strip() for name in flat]
    # Margins and trailing delimiters make columns with neither a name nor content.
    used = [i for i, name in enumerate(names) if name or frame.iloc[:, i].notna().any()]
    if options.names is not None:
        given = [str(name) for name in listed(options.names)]
        if len(given) not in (len(used), len(names)):
            raise InputError(f"data.names has {len(given)} names for {len(used)} columns.")
        used = used if len(given) == len(used) else list(range(len(names)))
        names = dict(zip(used, given, strict=True))  # type: ignore[assignment]
    final = [names[index] or f"column{number}" for number, index in enumerate(used, 1)]
    if not final:
        raise InputError("It holds no columns.")
    if (repeated := pd.Index(final).duplicated()).any():
        twice = some(dict.fromkeys(np.array(final)[repeated]))
        raise InputError(f"Several columns are called {twice}. Rename them, or set data.names.")
    unnamed = [name for name, index in zip(final, used, strict=True) if not names[index]]
    unit_of = {
        n: units[i].strip("()[]") for n, i in zip(final, used, strict=True) if i < len(units)
    }
    return frame.iloc[:, used].set_axis(final, axis=1), unnamed, unit_of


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


def _stamps(columns: pd.DataFrame, options: ReadOptions, where: Where) -> np.ndarray:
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
