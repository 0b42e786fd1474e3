"""Find the table in a text file: its encoding, delimiter, header and decimal mark."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.dates import CLOCK, looks_like_date
from hybrida.data.names import COUNTERS, PLACES, TIMES, meaning
from hybrida.data.numerals import find_decimal, looks_like_number, missing_words
from hybrida.data.options import ReadOptions, listed

SAMPLE = 100  # lines looked at closely from the top, and as many again from all over the file
_COMMENT = re.compile(r"""\s*"?(#(?!N/A|NA\b|DIV/0|VALUE!|NUM!)|%|//|!)""")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class TextTable:
    """A table indexed by line number."""

    frame: pd.DataFrame
    units: list[str]
    decimal: str
    notes: list[str]


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text of a file, and a note if its encoding had to be assumed."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:2000]
    if marked is None and head.count(0) > len(head) / 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    notes = []
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise InputError(f"data.encoding={encoding} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding or marked:
            raise InputError(
                f"Line {line} is not {encoding or marked} text. Set data.encoding."
            ) from None
        # Code pages agree on digits, so only the spelling of names is at stake.
        text = raw.decode("cp1252", errors="replace")
        notes = [
            f"line {line} is not UTF-8, so read as cp1252; set data.encoding if names look wrong"
        ]
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if re.search(r"[\x00-\x08]", text[:2000]):
        raise InputError("This is not a text table, xlsx, NetCDF or .npy file. Convert it to one.")
    return text, notes


def parse_table(text: str, options: ReadOptions) -> TextTable:
    """Split `text` into columns, leaving out titles, comments, blank lines and a footer."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n").split("\n")
    start = 0 if isinstance(options.header, bool) else options.header or 0
    keep_blank = "blank" in listed(options.missing)
    kept = [
        index
        for index, line in enumerate(lines[start:], start)
        if (keep_blank or line.strip()) and not _COMMENT.match(line)
    ]
    stride = max(1, len(kept) // SAMPLE)
    sample = sorted({*kept[:SAMPLE], *kept[::stride], *kept[-10:]})
    delimiter = _find_delimiter([lines[index] for index in sample], options)
    cells = {index: _split(lines[index], delimiter) for index in sample}
    words = missing_words(options)
    data = _data_lines(cells, words, start > 0 or options.header is True)
    if not data:
        raise InputError("It holds no rows of numbers.")
    width = Counter(len(cells[index]) for index in data).most_common(1)[0][0]

    if start:
        header, units = _split(lines[start - 1], delimiter), []
    elif options.header is None or options.header is True:
        header, units = _find_header(lines[: data[0]], delimiter, width)
    else:
        header, units = [], []
    notes = []
    if below := [
        i for i in kept[-10:] if i > data[-1] and any(c.casefold() not in words for c in cells[i])
    ]:
        notes.append(f"left out the text from line {below[0] + 1} on")
    rows = np.array(kept)
    rows = rows[(rows >= data[0]) & (rows < (below[0] if below else len(lines)))]
    if width == 1 and len(rows) <= rows[-1] - rows[0]:
        notes.append("skipped lines without a value; set data.missing=blank if they are gaps")

    if options.decimal is None and delimiter == "," and width == 2 and not header:
        _refuse_split_decimals({index: lines[index] for index in data}, options)
    numbered = ((index + 1, cell) for index in data for cell in cells[index])
    decimal = options.decimal or find_decimal(numbered, delimiter)
    frame = _read_rows(lines, rows, header, width, delimiter, decimal, options)
    return TextTable(frame, units, decimal, notes)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"Cannot split {line[:40]!r} into columns: {error}.") from None
    return [cell.strip() for cell in cells] or [""]


def _is_datum(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell) or bool(CLOCK.fullmatch(cell))


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The delimiter that leaves the least of the text unexplained; on a tie, the rarest in prose."""
    if options.delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
            options.delimiter, options.delimiter
        )
        if len(delimiter) != 1:
            raise InputError(
                f"data.delimiter must be one character, tab or space, not {delimiter!r}."
            )
        return delimiter
    lines = [line[:2000] for line in lines[len(lines) // 2 :][-30:]]
    scores = {}
    for delimiter in "\t;|, ":
        rows = [_split(line, delimiter) for line in lines]
        rows = [row for row in rows if len(row) > 1 and any(map(_is_datum, row))]
        if (
            rows
            and len(rows) >= len(lines) / 4
            and not (delimiter == "," and options.decimal == "," and '"' not in "".join(lines))
        ):
            # Two numbers left in one cell are the sign of a wrong delimiter.
            scores[delimiter] = np.mean(
                [
                    any(
                        re.fullmatch(r"[-+\d.,e:/]+\s+[-+\d.,e\s]+", c) and not _is_datum(c)
                        for c in row
                    )
                    for row in rows
                ]
            )
    return min(
        scores, key=lambda d: scores[d] > 0.5, default="," if options.decimal != "," else "\t"
    )


def _data_lines(cells: dict[int, list[str]], words: set[str], headed: bool) -> list[int]:
    """The lines, among those sampled, from the first row of data to the last."""

    def data_columns(row: list[str]) -> set[int]:
        return {column for column, cell in enumerate(row) if _is_datum(cell)}

    found = {index: data_columns(row) for index, row in cells.items()}
    counts = Counter(column for columns in found.values() for column in columns)
    usual = {column for column, count in counts.items() if count >= max(counts.values()) / 2}
    widths = Counter(len(cells[index]) for index in found if found[index])

    def is_data(index: int) -> bool:
        row = cells[index]
        text = [c for c in usual - found[index] if c < len(row) and row[c].casefold() not in words]
        # A header may name its columns by number, but then it names the time too.
        if text and (meaning(row[text[0]]) in TIMES + COUNTERS or len(text) >= len(usual) / 2):
            return False
        return bool(found[index] & usual)

    data = [index for index in cells if is_data(index)]
    if not data:
        return []
    width = widths.most_common(1)[0][0]
    first = next((index for index in data if len(cells[index]) == width), data[0])
    above = [index for index in cells if index < first]
    if (
        not above
        and len(data) > 1
        and (
            cells[first][0] == ""
            and _is_datum(cells[data[1]][0])
            and looks_like_counter(cells[first][1:])
        )
    ):
        first = data[1]
    # Rows that are short, empty or mistyped still belong to the table if the header is above them.
    for index in reversed(above):
        if not (found[index] or {cell.casefold() for cell in cells[index]} <= words):
            break
        if len(cells[index]) == width and meaning(cells[index][0]) in TIMES + COUNTERS:
            break
        if any(
            len(cells[other]) >= width and not found[other] and any(cells[other])
            for other in above
            if other < index
        ):
            first = index
    last = max(
        index for index in cells if index in data or (found[index] and len(cells[index]) == width)
    )
    return [index for index in cells if first <= index <= last]


def looks_like_counter(cells: list[str]) -> bool:
    """Whether `cells` are 0, 1, 2, ...: how pandas names columns that have no names."""
    return cells == [str(number) for number in range(len(cells))]


def _find_header(above: list[str], delimiter: str, width: int) -> tuple[list[str], list[str]]:
    """The column names and their units, among the lines `above` the data."""
    plain = [_split(line, delimiter) for line in above if line.strip() and not _COMMENT.match(line)]
    plain = [row for row in plain if any(row)]
    if len(plain) > 1 and len(plain[-2]) == len(plain[-1]) >= width > 1:
        named = [{meaning(cell) for cell in row} & {*TIMES, *COUNTERS} for row in plain[-2:]]
        if named[0] and all(plain[-2][1:]) and not {*plain[-2]} & {*plain[-1]}:
            if not named[1] or named[0] & {*TIMES}:
                return plain[-2], plain[-1]
    if plain and len(plain[-1]) >= width - (width > 2):
        row = plain[-1]
        title = width > 2 and not any(row[1:])
        # R leaves the column of row names out of its header.
        return ([], []) if title else ([""] * (width - len(row)) + row, [])
    comments = [line for line in above if _COMMENT.match(line)]
    if comments:  # numpy.savetxt writes its header as a comment
        row = _split(comments[-1].lstrip(" \t#%/!"), delimiter)
        if len(row) == width and all(row) and not any(map(_is_datum, row)):
            return row, []
    return [], []


def _refuse_split_decimals(lines: dict[int, str], options: ReadOptions) -> None:
    """Without a header, a column of decimal commas looks like two columns of whole numbers."""
    pairs = [re.fullmatch(r"(-?\d+),\d+", line.strip()) for line in lines.values()]
    if options.delimiter or options.names or not all(pairs):
        return
    leading = [int(pair[1]) for pair in pairs if pair]
    if len(set(leading)) < len(leading):
        index, line = next(iter(lines.items()))
        raise InputError(
            f"{line!r} at line {index + 1} may be one number or two. "
            "Set data.decimal=\"','\" for one, or data.decimal=. for two."
        )


def _read_rows(
    lines: list[str],
    rows: np.ndarray,
    header: list[str],
    width: int,
    delimiter: str,
    decimal: str,
    options: ReadOptions,
) -> pd.DataFrame:
    """Parse `lines[rows]` with pandas, whose columns of plain numbers need no further work."""
    body = [lines[row] for row in rows]
    width = max(width, len(header))
    spaces = delimiter == " "
    for row, line in zip(rows, body, strict=True):
        count = len(line.split()) if spaces else line.count(delimiter) + 1
        # Between spaces an empty cell leaves no trace, and would shift the columns after it.
        if count > width or (spaces and count < width):
            cells = _split(line.partition(" #")[0], delimiter)
            if any(cells[width:]) or (spaces and len(cells) < width):
                raise InputError(
                    f"Line {row + 1} has {len(cells)} columns, but the table has {width}. Correct "
                    "it (write NaN for a missing value), or set data.delimiter or data.header."
                )
    names = [*header, *[""] * (width - len(header))]
    # Station 007 and the date 1990.10 must stay as they are written.
    textual = [
        column
        for column, name in enumerate(listed(options.names) or names)
        if meaning(name) in PLACES or name in listed(options.place) or options.date_format
    ]
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO("\n".join(body).encode()),
                sep=r"\s+" if spaces else delimiter,
                decimal=decimal,
                header=None,
                names=range(width),
                usecols=range(width),
                dtype=dict.fromkeys(textual, str),
                keep_default_na=False,
                na_values={
                    c: [""] if c in textual else ["", "NA", "NaN", "nan"] for c in range(width)
                },
                skipinitialspace=True,
                skip_blank_lines=False,
                float_precision="round_trip",
            )
    except pd.errors.ParserError as error:
        raise InputError(f"Cannot split it into columns ({error}). Is a quote left open?") from None
    frame.index = pd.Index(rows[: len(frame)] + 1, name="line")
    frame.columns = names
    return frame
