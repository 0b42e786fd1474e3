"""The options that settle what a file leaves open."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from hybrida.core.errors import InputError, check_count

Names = str | Sequence[str]


@dataclass(frozen=True)
class ReadOptions:
    """What `read` accepts. None leaves the matter to the file.

    Attributes:
        variables: The columns or variables to read, in this order.
        time: The time column(s) or dimension. False takes the rows as consecutive times.
        place: The column(s) of a long table that say where a row was observed. False for none.
        value: The value column(s) of a long table.
        error: The column(s) or variable(s) of standard deviations. False ignores them.
        date_format: A `strptime` format such as "%d/%m-%Y".
        day_first: Whether 01/02/2024 is in February.
        step: The time step: a number, or for dates a duration such as "6h" or "1 month".
            "uneven" takes the times as they are, with no rows for those skipped.
        duplicates: What to keep of a repeated time: "mean", "first" or "last".
        missing: Numbers or words that mean not observed. [] says that every number is real.
        encoding: The encoding of a text file.
        delimiter: What separates the columns: one character, "tab" or "space".
        decimal: The decimal mark: "point" or ".", "comma" or ",".
        header: The line that holds the column names, counted from 1. False for none.
        names: Names for all the columns, the time included.
        sheet: The name of a workbook's sheet.
        inputs: The variables that drive the system, and are not estimated.
        inputs_path: A second source that holds inputs: all its variables, unless `inputs` is set.
        max_input_gap: The longest run of missing inputs that is filled, in rows. By default it is
            a fiftieth of the rows, from 5 to 30.
        episode: The column or dimension that tells independent records apart, or "file".
        bounds: For a variable, its lowest and highest values; None for no bound on that side.
        angles: The variables that wrap around, or for each its period, such as 360.
    """

    variables: Names | None = None
    time: Names | bool | None = None
    place: Names | bool | None = None
    value: Names | None = None
    error: Names | bool | None = None
    date_format: str | None = None
    day_first: bool | None = None
    step: float | str | None = None
    duplicates: str | None = None
    missing: float | str | Sequence[float | str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | bool | None = None
    names: Sequence[str] | None = None
    sheet: str | None = None
    inputs: Names | None = None
    inputs_path: Any = None
    max_input_gap: int | None = None
    episode: str | None = None
    bounds: Mapping[str, Sequence[float | None]] | None = None
    angles: Names | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                choices = " or ".join(repr(choice).lower() for choice in allowed)
                raise InputError(f"data.{name} must be {choices}, not {getattr(self, name)!r}.")
        if self.decimal in ("point", "comma"):  # a bare comma is hard to type in an override
            object.__setattr__(self, "decimal", "." if self.decimal == "point" else ",")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 0):
            raise InputError(f"data.header must be a line number or false, not {self.header!r}.")
        object.__setattr__(self, "inputs", listed(self.inputs) or None)
        if self.max_input_gap is not None:
            check_count("data.max_input_gap", self.max_input_gap, least=0)
        if self.episode is not None and len(listed(self.episode)) != 1:
            raise InputError(f"data.episode must be one column or 'file', not {self.episode!r}.")
        object.__setattr__(self, "episode", next(map(str, listed(self.episode)), None))

    @classmethod
    def of(cls, **options: Any) -> "ReadOptions":
        """Build the options, with a helpful message for a misspelt one."""
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known:
                close = difflib.get_close_matches(name, known) or known
                raise InputError(f"There is no option data.{name}; try {', '.join(close)}.")
        return cls(**options)


_CHOICES: dict[str, tuple[Any, ...]] = {
    "duplicates": ("mean", "first", "last"),
    "decimal": (".", ",", "point", "comma"),
    "day_first": (True, False),
}


def listed(option: Any) -> list[Any]:
    """An option that takes one value or several, as a list. None and booleans give []."""
    if option is None or isinstance(option, bool):
        return []
    return (
        list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]
    )
