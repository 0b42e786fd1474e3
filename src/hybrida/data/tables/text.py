"""Parse a text table into a DataFrame that is indexed by line number."""

import io
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.names import PLACES, finder, meaning, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.tables.lines import is_comment, split_cells, split_lines
from hybrida.data.tables.numerals import find_decimal
from hybrida.data.tables.structure import are_units, find_delimiter, find_outline, is_datum

SAMPLE = 200  # lines looked at closely from the top, and as many again from all over the file


@dataclass(frozen=True)
class TextTable:
    """A parsed table, with the units by column and the decimal mark that its text showed."""

    frame: pd.DataFrame
    units: list[str]
    decimal: str
    notes: list[str]


def parse_table(text: str, options: ReadOptions) -> TextTable:
    """Split `text` into columns, leaving out titles, comments, blank lines and a footer."""
    lines = split_lines(text)
    if options.header and options.header is not True:
        if options.header > len(lines):
            raise InputError(f"data.header={options.header}, but it has only {len(lines)} lines.")
        lines[: options.header] = [""] * (options.header - 1) + [
            _uncommented(lines[options.header - 1]) or ","
        ]
    blank_is_gap = "blank" in listed(options.missing)
    kept = [
        i for i, line in enumerate(lines) if (blank_is_gap or line.strip()) and not is_comment(line)
    ]
    count = int(np.clip(1e5 * len(lines) / (len(text) + 1), 20, SAMPLE))  # fewer of long lines
    sample = sorted({*kept[:count], *kept[:: len(kept) // count + 1], *kept[-10:]})
    delimiter = find_delimiter([lines[index] for index in sample], options)
    cells = {index: split_cells(lines[index], delimiter) for index in sample}
    outline = find_outline(cells, options)
    body = {index: row for index, row in cells.items() if index in outline.body}
    if not body:
        raise InputError("It holds no rows of numbers below the header.")
    if not options.header and outline.body.start > kept[:count][-1]:
        raise InputError("The table starts far down. Set data.header to the line of its names.")

    header, units = outline.header, outline.units
    if not header and options.header is not False:
        header, units = _commented_header(lines[: min(body)], delimiter, outline.width)
    if delimiter == "," and outline.width == 2 and not all(header or [""]):
        _refuse_split_decimals(body, options)
    numbered = ((index + 1, cell) for index, row in body.items() for cell in row)
    decimal = options.decimal or find_decimal(numbered, delimiter)

    rows = np.array(kept)
    rows = rows[(rows >= outline.body.start) & (rows < outline.body.stop)]
    names = header + [""] * (outline.width - len(header))
    frame = _read_rows([lines[row] for row in rows], rows + 1, names, delimiter, decimal, options)
    notes = []
    if outline.skipped:
        notes.append(f"left out the text of line {some(index + 1 for index in outline.skipped)}")
    if (
        outline.width == 1
        and not blank_is_gap
        and not all(map(str.strip, lines[rows[0] : rows[-1]]))
    ):
        notes.append("skipped blank lines; set data.missing=blank if they are gaps")
    return TextTable(frame, units, decimal, notes)


def _commented_header(above: list[str], delimiter: str, width: int) -> tuple[list[str], list[str]]:
    """The names and units in the comments just `above` a table, where numpy.savetxt puts them."""
    found: list[list[str]] = []
    for line in [line for line in above if line.strip()][:-3:-1]:
        row = split_cells(_uncommented(line), delimiter)
        if not is_comment(line) or len(row) != width or not all(row) or any(map(is_datum, row)):
            break
        found.append(row)
    if len(found) == 2 and are_units(found[0]):
        return found[1], found[0]
    return found[0] if found else [], []


def _uncommented(line: str) -> str:
    return line.lstrip(" #%/!") if is_comment(line) else line


def _refuse_split_decimals(body: dict[int, list[str]], options: ReadOptions) -> None:
    """One column of decimal commas looks like two of whole numbers, unless the first counts."""
    if options.delimiter or options.decimal or options.names:
        return
    whole = [row[0] for row in body.values() if re.fullmatch(r"-?\d+(,\d+)?", ",".join(row))]
    if len(set(whole)) < len(whole) == len(body):
        index, row = next((index, row) for index, row in body.items() if len(row) == 2)
        raise InputError(
            f"{','.join(row)!r} at line {index + 1} may be one number or two. "
            "Set data.decimal=comma for one, or data.decimal=point for two."
        )


def _read_rows(
    lines: list[str],
    numbers: np.ndarray,
    names: list[str],
    delimiter: str,
    decimal: str,
    options: ReadOptions,
) -> pd.DataFrame:
    """Parse the body with pandas, whose columns of plain numbers need no further work."""
    width, spaces = len(names), delimiter == " "
    for index, line in enumerate(lines):
        count = len(line.split()) if spaces else line.count(delimiter) + 1
        if count != width or "#" in line:
            lines[index] = _repaired(line, numbers[index], width, delimiter)
    # Station 007 and the date 1990.10 must stay as they are written.
    find = finder([*listed(options.place), *listed(options.episode)])
    textual = [
        column
        for column, name in enumerate(listed(options.names) or names)
        if meaning(name) in PLACES or find(name) is not None or options.date_format
    ]
    absent = {c: [""] if c in textual else ["", "NA", "NaN", "nan"] for c in range(width)}
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO("\n".join([*lines, ""]).encode()),
                sep=r"\s+" if spaces else delimiter,
                decimal=decimal,
                header=None,
                names=range(width),
                dtype=dict.fromkeys(textual, str),
                keep_default_na=False,
                na_values=absent,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
    except pd.errors.ParserError:
        frame = pd.DataFrame()
    if len(frame) != len(lines):
        quoted = (
            number for number, line in zip(numbers, lines, strict=True) if line.count('"') % 2
        )
        raise InputError(f"A quote is left open at line {next(quoted, numbers[0])}. Close it.")
    return frame.set_axis(pd.Index(numbers, name="line")).set_axis(names, axis=1)


def _repaired(line: str, number: int, width: int, delimiter: str) -> str:
    """An unusual line with exactly `width` cells, less any remark at its end."""
    cells = split_cells(re.sub(r'\s#\s[^"]*$', "", line), delimiter)
    # Between spaces an empty cell leaves no trace, and would shift the columns after it.
    if any(cells[width:]) or (delimiter == " " and len(cells) < width):
        raise InputError(
            f"Line {number} has {len(cells)} columns, but the table has {width}. Correct it "
            "(write NaN for a missing value), or set data.delimiter or data.header."
        )
    cells = (cells + [""] * width)[:width]
    return delimiter.join('"{}"'.format(cell.replace('"', '""')) for cell in cells)
