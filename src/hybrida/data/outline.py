"""Find the table in a sample of a file's lines: its delimiter, header, units and body."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

from hybrida.core.errors import InputError
from hybrida.data.dates import CLOCK, looks_like_date
from hybrida.data.lines import split_cells
from hybrida.data.names import COUNTERS, TIMES, meaning
from hybrida.data.numerals import looks_like_number, missing_words
from hybrida.data.options import ReadOptions

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|deg.*|[kcm]?m|k?g|s|K|h?Pa|UTC|units?|-|")
_MISTYPED = re.compile(r"(.*[ <>~])?[-+]?\.?\d.*")


@dataclass(frozen=True)
class Outline:
    """Where a table lies: `body` is a range of line indices, and `header` may be empty."""

    body: range
    width: int
    header: list[str]
    units: list[str]
    skipped: list[int]


@lru_cache(maxsize=4096)
def is_datum(cell: str) -> bool:
    """Whether `cell` is a number, a date or a time of day, rather than a word."""
    return looks_like_number(cell) or looks_like_date(cell) or bool(CLOCK.fullmatch(cell))


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The delimiter that leaves the most digits in cells that make sense."""
    if options.delimiter is not None:
        spelt = {"tab": "\t", "\\t": "\t", "space": " "}
        if len(delimiter := spelt.get(options.delimiter, str(options.delimiter))) != 1:
            raise InputError(
                f"data.delimiter must be a character, tab or space, not {delimiter!r}."
            )
        return delimiter
    lines = [line[:2000] for line in lines[len(lines) // 2 :][-30:]]  # titles are at the top

    def score(delimiter: str) -> int:
        rows = [split_cells(line, delimiter) for line in lines]
        rows = [row for row in rows if len(row) > 1]
        cells = [cell for row in rows for cell in row] if len(rows) >= len(lines) / 4 else []
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_datum(cell))

    unquoted_commas = options.decimal == "," and not any('"' in line for line in lines)
    scores = {
        delimiter: score(delimiter) for delimiter in ("\t;| " if unquoted_commas else "\t;|, ")
    }
    if not (best := max(scores.values())):  # a single column
        return "\t" if unquoted_commas else ","
    # Commas and spaces also occur inside cells, so the others win a near tie.
    return next(delimiter for delimiter in scores if scores[delimiter] >= 0.8 * best)


def find_outline(rows: dict[int, list[str]], options: ReadOptions) -> Outline:
    """Tell titles, header, units, body and footer apart. `rows` holds cells by line index."""
    blanks = missing_words(options)
    data = {
        index: {c for c, cell in enumerate(row) if is_datum(cell)} for index, row in rows.items()
    }
    counts = Counter(column for columns in data.values() for column in columns)
    if not counts:
        raise InputError("It holds no rows of numbers.")
    most = max(counts.values())
    numeric = {column for column, count in counts.items() if count >= most / 2}
    widths = Counter(len(rows[index]) for index in reversed(rows) if data[index])
    width = widths.most_common(1)[0][0]

    def words(index: int) -> list[str]:
        """The words of a row in the columns that usually hold numbers."""
        cells = (rows[index][c] for c in numeric - data[index] if c < len(rows[index]))
        return [cell for cell in cells if cell.casefold() not in blanks]

    def names_time(index: int) -> bool:
        return any(meaning(cell) in TIMES + COUNTERS for cell in rows[index])

    def could_name(index: int) -> bool:
        row, found = rows[index], words(index)
        if names_time(index) and len(row) >= width - 1 and sum(map(bool, row)) >= len(numeric):
            return True  # the other columns may be named by number: time,0,1,2
        enough = len(numeric) - (len(numeric) > 2 or row[0] == "" or len(row) == width - 1 > 1)
        return (
            len(row) >= max(width - 1, min(width, 2))
            and len(found) >= max(enough, 1)
            and (not data[index] & numeric or len(found) > len(data[index]))
        )

    solid = [i for i in rows if data[i] & numeric and not words(i) and len(rows[i]) == width]
    solid = solid or [index for index in rows if data[index] and not could_name(index)]
    if not solid:
        raise InputError("It holds no rows of numbers.")
    above = [index for index in rows if index < solid[0]]

    header: int | None = None
    if not isinstance(options.header, bool) and options.header:
        header = options.header - 1
    elif options.header is None or options.header is True:
        header = max(
            filter(could_name, above),
            key=lambda i: (
                not any(map(_MISTYPED.fullmatch, words(i))),
                not _is_units(rows[i]),
                names_time(i) and len(rows[i]) >= width,
                i,
            ),
            default=None,
        )
        if header is None and (options.header or _numbers_columns(rows, solid)):
            header = solid[0]

    units: list[str] = []
    if header is None:  # a mistyped row at the top is still a row
        start = min([i for i in above if len(data[i]) > len(words(i))] + solid[:1])
    else:
        start = header + 1
        wordy = start in above and not data[start] & numeric
        if wordy and not all(map(_MISTYPED.fullmatch, words(start))):
            units, start = rows[start], start + 1
    stop = max(rows) + 1
    for index in (index for index in reversed(rows) if index > solid[-1]):
        if not any(map(_TOTAL.fullmatch, rows[index][:2])) and data[index]:
            break
        if words(index) or any(cell.casefold() not in blanks for cell in rows[index]):
            stop = index
    outside = (i for i in rows if i != header and not start - bool(units) <= i < stop)
    names = [] if header is None else rows[header]
    if names and len(names) == width - 1:  # R leaves the row names out of its header
        trailing = all(rows[index][-1] == "" for index in solid)
        names = [*names, ""] if trailing else ["", *names]
    return Outline(range(start, stop), width, names, units, [i for i in outside if any(rows[i])])


def _is_units(row: list[str]) -> bool:
    return sum(bool(_UNIT.fullmatch(cell)) for cell in row) > len(row) / 2


def _numbers_columns(rows: dict[int, list[str]], solid: list[int]) -> bool:
    """Whether the first row is 0, 1, 2, ...: how pandas names columns that have no names."""
    row = rows[solid[0]]
    indexed = row[0] == ""
    counting = row[indexed:] == [str(number) for number in range(len(row) - indexed)]
    fractions = any("." in cell for index in solid[1:] for cell in rows[index][1:])
    return counting and len(row) > 1 and (indexed or fractions)
