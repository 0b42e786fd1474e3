"""Find the table in a sample of a file's lines: its delimiter, header, units and body."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from hybrida.core.errors import InputError
from hybrida.data.dates import CLOCK, looks_like_date
from hybrida.data.names import COUNTERS, TIMES, meaning
from hybrida.data.options import ReadOptions
from hybrida.data.tables.lines import split_cells
from hybrida.data.tables.numerals import looks_like_number, missing_words

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/°%].*|deg.*|[kcm]?m|k?g|s|K|h?Pa|UTC|[yh]r|mo|dy|mn|sec|units?|-|"
)
_MISTYPED = re.compile(r"([^(\[]*[ <>~])?[-+]?\.?\d[^/]*")  # "about 6", "<0.1", "12 m"


@dataclass(frozen=True)
class Outline:
    """Where a table lies: `body` is a range of line indices, and `header` may be empty."""

    body: range
    width: int
    header: list[str]
    units: list[str]
    skipped: list[int]


def is_datum(cell: str) -> bool:
    """Whether `cell` is a number, a date or a time of day, rather than a word."""
    return looks_like_number(cell) or looks_like_date(cell) or bool(CLOCK.fullmatch(cell))


def are_units(row: list[str]) -> bool:
    """Whether most cells of `row` look like units."""
    return sum(bool(_UNIT.fullmatch(cell)) for cell in row) > len(row) / 2


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    """The delimiter that leaves the most digits in cells that make sense."""
    if options.delimiter is not None:
        spelt = {"tab": "\t", "\\t": "\t", "space": " "}
        if len(delimiter := spelt.get(options.delimiter, str(options.delimiter))) != 1:
            raise InputError(
                f"data.delimiter must be a character, tab or space, not {delimiter!r}."
            )
        return delimiter
    unquoted_commas = options.decimal == "," and not any('"' in line for line in lines)
    numeric = [line for line in lines if re.search(r"\d", line)]
    tail = numeric[len(numeric) // 3 :][-30:]  # below any titles
    scores, headed = {}, []
    for delimiter in "\t;| " if unquoted_commas else "\t;|, ":
        rows = [row for line in lines if len(row := split_cells(line, delimiter)) > 1]
        lower = [row for line in tail if len(row := split_cells(line, delimiter)) > 1]
        if len(lower) > 0.4 * len(tail):
            understood = "".join(cell for row in lower for cell in row if is_datum(cell))
            scores[delimiter] = sum(map(str.isdigit, understood)) / len(lower)
            if any(len(row) == len(lower[-1]) and not any(map(is_datum, row)) for row in rows):
                headed.append(delimiter)
    scores = {delimiter: score for delimiter, score in scores.items() if score}
    if not scores:  # a single column
        return "\t" if unquoted_commas else ","
    # A header of the same width speaks for a delimiter. Commas and spaces also occur inside
    # cells, so the others win a near tie.
    prose = scores.get(" ", 0) < max(scores.values()) / 2  # any sentence passes for such a header
    likely = [d for d in scores if d in headed and not (d == " " and prose)] or list(scores)
    best = max(scores[delimiter] for delimiter in likely)
    return next(delimiter for delimiter in likely if scores[delimiter] >= 0.8 * best)


def find_outline(rows: dict[int, list[str]], options: ReadOptions) -> Outline:
    """Tell titles, header, units, body and footer apart. `rows` holds cells by line index."""
    sample = _Sample(rows, missing_words(options))
    header = sample.header() if options.header is None or options.header is True else None
    if options.header is True:
        header = sample.clean[0] if header is None else header
    elif options.header:
        header = options.header - 1

    names: list[str] = []
    units: list[str] = []
    if header is None:
        start = min(filter(sample.is_row, sample.above), default=sample.clean[0])
    else:  # all below a header is data, so that a mistyped row is reported rather than skipped
        names, start = rows[header], header + 1
        if start in sample.above and sample.is_units(start):
            units, start = rows[start], start + 1
        below = start
        while start in sample.above and start < below + 2 and sample.describes_columns(start):
            start += 1
    if len(names) == sample.width - 1 > 0:  # R leaves the row names out of its header
        trailing = all(rows[index][-1] == "" for index in sample.clean)
        names = [*names, ""] if trailing else ["", *names]
    stop = sample.footer()
    used = () if header is None else range(header, header + 1 + bool(units))
    outside = [i for i in rows if i not in used and not start <= i < stop]
    return Outline(
        range(start, stop), sample.width, names, units, [i for i in outside if any(rows[i])]
    )


class _Sample:
    """Rows of cells, seen against the columns that usually hold numbers or dates.

    Attributes:
        data: By row, the columns in which it holds a number or a date.
        words: By row, the words that it holds where most rows have numbers.
        clean: The rows that are certainly data.
        above: The rows before the first of those.
    """

    def __init__(self, rows: dict[int, list[str]], blanks: set[str]) -> None:
        self.rows, self.blanks = rows, blanks
        self.data = {
            i: {c for c, cell in enumerate(row) if is_datum(cell)} for i, row in rows.items()
        }
        counts = Counter(column for columns in self.data.values() for column in columns)
        most = max(counts.values(), default=0)
        self.numeric = {column for column, count in counts.items() if count >= most / 2}
        self.words = {
            index: [
                cell
                for column, cell in enumerate(row)
                if column in self.numeric
                and column not in self.data[index]
                and cell.casefold() not in blanks
            ]
            for index, row in rows.items()
        }
        filled = [index for index in rows if self.data[index] & self.numeric]
        filled = [index for index in filled if not self.words[index]] or filled[-1:]
        if not filled:
            raise InputError("It holds no rows of numbers.")
        self.width = Counter(len(rows[index]) for index in reversed(filled)).most_common(1)[0][0]
        self.clean = [index for index in filled if len(rows[index]) == self.width]
        self.above = [index for index in rows if index < self.clean[0]]

    def header(self) -> int | None:
        """The likeliest row of column names: titles lie above it, and units below."""

        def merit(index: int) -> tuple[bool, bool, bool, int]:
            row = self.rows[index]
            typo = any(map(_MISTYPED.fullmatch, self.words[index]))
            return _names_time(row) and len(row) >= self.width, not typo, not are_units(row), index

        best = max(filter(self.could_name, self.above), key=merit, default=None)
        return self.clean[0] if best is None and self.numbers_its_columns() else best

    def could_name(self, index: int) -> bool:
        row, words, needed = self.rows[index], self.words[index], len(self.numeric)
        if len(row) < max(self.width - 1, min(self.width, 2)):
            return False
        unnamed = row[0] == "" or len(row) < self.width
        if _names_time(row):  # the other columns may be named by number: time,0,1,2
            return sum(map(bool, row)) >= needed - unnamed
        unnamed = unnamed or needed > 2
        return len(words) >= max(needed - unnamed, len(self.data[index]) + 1)

    def numbers_its_columns(self) -> bool:
        """Whether the first row is of years, or 0, 1, 2, ... as pandas heads nameless columns."""
        row, *others = (self.rows[index] for index in self.clean)
        indexed = row[0] == ""
        years = [cell for cell in row if re.fullmatch(r"(1[89]|20)\d\d", cell)]
        if not is_datum(row[0]) and len(years) > 3 and len(years) == len(self.data[self.clean[0]]):
            return all(int(b) - int(a) == 1 for a, b in itertools.pairwise(years))
        counting = row[indexed:] == [str(number) for number in range(len(row) - indexed)]
        fractions = any("." in cell for other in others for cell in other[1:])
        return counting and len(row) > 1 and (indexed or fractions)

    def is_units(self, index: int) -> bool:
        numbers = self.data[index] & self.numeric
        return not numbers and not all(map(_MISTYPED.fullmatch, self.words[index]))

    def describes_columns(self, index: int) -> bool:
        """Whether a further line of the header gives formats or statistics, as a logger's does."""
        row = self.rows[index]
        formats = all(re.fullmatch(r"\d+[sdn]", cell) for cell in row)
        return formats or bool(self.words[index] and not re.search(r"\d", "".join(row)))

    def is_row(self, index: int) -> bool:
        """Whether a line above the clean rows is data too, though mistyped or all missing."""
        row = self.rows[index]
        absent = all(cell and cell.casefold() in self.blanks for cell in row)
        return len(row) == self.width and (absent or len(self.data[index]) > len(self.words[index]))

    def footer(self) -> int:
        """The first line of the remarks or totals below the table, or the line after the last."""
        stop = max(self.rows) + 1
        # In a long table, "mean" may well name a variable.
        labels = {cell for index in self.clean[:-1] for cell in self.rows[index][:2]}
        for index in (index for index in reversed(self.rows) if index > self.clean[0]):
            row = self.rows[index]
            total = any(_TOTAL.fullmatch(cell) and cell not in labels for cell in row[:2])
            remark = stop <= max(self.rows) and len(row) < self.width / 2
            if (self.data[index] or index <= self.clean[-1]) and not (total or remark):
                break
            if any(cell.casefold() not in self.blanks for cell in row):
                stop = index
        return stop


def _names_time(row: list[str]) -> bool:
    return any(meaning(cell) in TIMES + COUNTERS for cell in row)
