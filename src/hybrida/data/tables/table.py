"""A table whose columns have names, from one source or from several files."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.dates import looks_like_date
from hybrida.data.names import finder, some, without
from hybrida.data.options import ReadOptions, listed
from hybrida.data.screening import Where
from hybrida.data.tables.numerals import looks_like_number


@dataclass(frozen=True)
class Table:
    """The columns of `frame`, whose index serves only to name rows in messages.

    Attributes:
        unnamed: The columns whose names were made up.
        attrs: Descriptive attributes, such as `units`, by column.
        decimal: The decimal mark of a table that was text; None for any other.
        places: The columns that say where a row was observed, if the source says so.
    """

    frame: pd.DataFrame
    unnamed: Sequence[str] = ()
    attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    decimal: str | None = None
    notes: Sequence[str] = ()
    places: Sequence[str] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, options: ReadOptions, units: Sequence[str] = ()) -> "Table":
        """Give each column of `frame` a distinct name. `units` go by column."""
        flat = (" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns)
        header = [re.sub(r"^Unnamed: \d+$", "", name.strip()) for name in flat]
        given = [str(name) for name in listed(options.names)]
        # Margins and trailing delimiters make columns with neither a name nor content.
        used = [
            index
            for index, name in enumerate(header)
            if name or len(given) == len(header) or frame.iloc[:, index].notna().any()
        ]
        if not used:
            raise InputError("It holds no columns.")
        if given and len(given) != len(used):
            raise InputError(f"data.names has {len(given)} names for {len(used)} columns.")
        spelt = given or [header[index] for index in used]
        names = [name or f"column{number}" for number, name in enumerate(spelt, 1)]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"Several columns are called {some(twice)}. Rename them, or set data.names."
            )
        unit_of = {
            name: units[i].strip("()[]").removeprefix("-")
            for name, i in zip(names, used, strict=True)
            if i < len(units)
        }
        attrs = {name: {"units": unit} for name, unit in unit_of.items() if unit}
        return cls(frame.iloc[:, used].set_axis(names, axis=1), without(names, spelt), attrs)

    @classmethod
    def join(cls, parts: Mapping[str, "Table"]) -> "Table":
        """The rows of several files, by name, which must have the same columns and units."""
        (title, first), frames = next(iter(parts.items())), {}
        columns = list(first.frame)
        for name, part in parts.items():
            order = [*map(finder(list(part.frame)), columns)]
            if None in order or part.frame.shape[1] != len(columns):
                raise InputError(
                    f"{name} has the columns {some(part.frame)}, but {title} has {some(columns)}. "
                    "Give all files the same."
                )
            own = part.frame.iloc[:, order]
            for ours, theirs in zip(columns, own, strict=True):
                units = [
                    t.attrs.get(c, {}).get("units") for t, c in ((first, ours), (part, theirs))
                ]
                if all(units) and units[0] != units[1]:
                    raise InputError(
                        f"{ours!r} is in {units[0]} in {title}, but {units[1]} in {name}."
                    )
            if "," in (part.decimal, first.decimal) and part.decimal != first.decimal:
                own = own.map(_with_other_mark)
            frames[name] = own.set_axis(columns, axis=1)
        notes = [*dict.fromkeys(note for part in parts.values() for note in part.notes)]
        frame = pd.concat(frames, names=["source", first.frame.index.name])
        return replace(first, frame=frame, notes=notes)


def _with_other_mark(cell: Any) -> Any:
    number = isinstance(cell, str) and looks_like_number(cell) and not looks_like_date(cell)
    return cell.translate(str.maketrans(",.", ".,")) if number else cell


def row_names(frame: pd.DataFrame) -> Where:
    """Names the rows of `frame` for messages, as in "line 7" or "line 7 of b.csv"."""
    index, word = frame.index, "line" if "line" in frame.index.names else "row"
    if index.nlevels > 1:
        return lambda row: f"{word} {index[row][1]} of {index[row][0]}"
    return lambda row: f"{word} {index[row]}"
