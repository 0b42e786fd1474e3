"""Read numbers as people type them: decimal commas, grouped digits, words for missing."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.dates import looks_like_date
from hybrida.data.options import ReadOptions, listed

_MISSING_WORDS = "na n/a n.a. nan -nan <na> nat null none nil missing nd \\n ? . .. ... - -- ---"
_SPREADSHEET_ERRORS = "#n/a #na #div/0! #value! #num! #ref! *** **** ***** ******"
_SWITCHES = {"off": 0.0, "on": 1.0, "no": 0.0, "yes": 1.0, "false": 0.0, "true": 1.0}
MISSING = frozenset(["", "\u2013", "\u2014", *f"{_MISSING_WORDS} {_SPREADSHEET_ERRORS}".split()])

_SIGN, _EXPONENT = r"[-+\u2212]?", r"(?:[edED][-+]?\d+)?"
_DIGITS = r"\d[\d.,'\u2019\xa0\u202f]*(?<!,)|[.,]\d+|\d{1,3}( \d{3})+([.,]\d+)?|[iI]nf(inity)?"
_NUMBER = re.compile(rf"{_SIGN}({_DIGITS}){_EXPONENT}")
_NEGATIVE = re.compile(r"\(\s*([\d.,' ]*\d)\s*\)|([\d.,' ]*\d)\s?[-\u2212]")
_EITHER = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}")  # 1,234: a thousand, or one and a bit?
_FRACTION = re.compile(rf"{_SIGN}(?:\d*|\d{{1,3}}(?:\D\d{{3}})+)([.,])\d+{_EXPONENT}")


def looks_like_number(cell: str) -> bool:
    """Whether `cell` is a number in some country's spelling."""
    return bool(_NUMBER.fullmatch(cell))


def missing_words(options: ReadOptions) -> set[str]:
    """The words that mean not observed, in lower case."""
    return {
        *MISSING,
        *(word.casefold() for word in listed(options.missing) if isinstance(word, str)),
    }


def is_missing(column: pd.Series, options: ReadOptions) -> np.ndarray:
    """(N,) whether each cell is empty, or one of the words for that."""
    absent = column.isna()
    if column.dtype.kind == "O":
        words = missing_words(options)
        absent |= column.isin([c for c in column.unique() if str(c).strip().casefold() in words])
    return absent.to_numpy(copy=True)


def find_decimal(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark that `cells`, each with its line, show."""
    votes, doubtful = {".": 0, ",": 0}, None
    for line, cell in cells:
        if _EITHER.fullmatch(cell):
            # Semicolons are the habit of the countries that group digits with points.
            if "," in cell or delimiter == ";":
                doubtful = doubtful or (line, cell)
        elif (match := _FRACTION.fullmatch(cell)) and cell.count(match[1]) == 1:
            votes[match[1]] += 1
    if doubtful and not any(votes.values()):
        raise InputError(
            f"{doubtful[1]!r} at line {doubtful[0]} may have decimals or thousands. "
            "Set data.decimal=comma or data.decimal=point to the decimal mark."
        )
    return max(votes, key=lambda mark: votes[mark])


def to_numbers(column: pd.Series, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """`column` as float64 (N,), and a mask (N,) of cells that are neither numbers nor missing."""
    if column.dtype.kind in "iufb":
        return column.to_numpy(np.float64, na_value=np.nan, copy=True), np.zeros(len(column), bool)
    codes, distinct = pd.factorize(column)
    words, decimal = missing_words(options), options.decimal or "."
    group = "," if decimal == "." else "."
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}'\u2019\s]\d{{3}})+(?:[{decimal}]\d*)?")

    def parse(cell: object) -> float | None:
        if isinstance(cell, float):
            return cell
        text = unicodedata.normalize("NFKC", str(cell)).strip().casefold().replace("\u2212", "-")
        if text in words:
            return np.nan
        if grouped.fullmatch(text):
            text = re.sub(rf"[{group}'\u2019\s]", "", text)
        try:  # Fortran writes 1.5d3
            return (
                None
                if group in text or "_" in text
                else float(text.replace(",", ".").replace("d", "e"))
            )
        except ValueError:
            return None

    parsed = [*map(parse, distinct), np.nan]  # the last serves code -1, an empty cell
    return np.array(parsed, np.float64)[codes], np.array([x is None for x in parsed])[codes]


def is_text(column: pd.Series, options: ReadOptions) -> bool:
    """Whether a column holds words, rather than numbers with a typo or a marker among them."""
    if column.dtype.kind in "iufm":
        return False
    if column.dtype.kind in "bMc":
        return True
    numbers, bad = to_numbers(column, options)
    digits = column[bad].iloc[:50].astype(str).str.match(r"\s*[-+<>~$€£(]?\s*\d")
    numeral = digits.any() and digits.all() and not looks_like_date(column[bad].iloc[0])
    return bool(bad.any() and np.isnan(numbers).all() and not numeral)


def require_numbers(
    column: pd.Series, options: ReadOptions, where: Callable[[int], str]
) -> np.ndarray:
    """`column` as float64 (N,), or an error that names the first cell that is no number."""
    numbers, bad = to_numbers(column, options)
    if bad.any() and np.isnan(numbers).all():  # such as the state of a pump
        numbers[bad] = column[bad].astype(str).str.strip().str.casefold().map(_SWITCHES)
        bad &= np.isnan(numbers)
    if bad.any():
        cell = str(column.iloc[row := int(np.argmax(bad))]).strip()
        if negative := _NEGATIVE.fullmatch(cell):  # as accountants and some loggers write them
            number = "-" + (negative[1] or negative[2]).strip()
            raise InputError(
                f"{cell[:40]!r} in column {column.name!r} at {where(row)} looks like a negative "
                f"number. If it is, write it as {number}, with the minus sign in front."
            )
        remedy = "data.decimal" if looks_like_number(cell) else f"data.missing=['{cell[:40]}']"
        raise InputError(
            f"{cell[:40]!r} in column {column.name!r} at {where(row)} is not a number. Correct it, "
            f"set {remedy}, or choose other columns with data.variables."
        )
    return numbers
