"""Read a column of times, however its dates are spelt."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from hybrida.core.errors import InputError
from hybrida.data.options import ReadOptions

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[-+]\d\d(:?\d\d)?))?"
_DAYS = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}",  # 2024-01-31, 31.01.2024
    r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?(Q[1-4]|[MW]\d\d?)",  # months, quarters and weeks
    rf"([a-z]+,? )?(\d\d?[a-z]{{0,2}}[-/. ]*)?{_MONTH}[-/. ]*(\d\d?[a-z]{{0,2}},? )?\d{{2,4}}",
    rf"\d{{4}}[-/ ]{_MONTH}([-/ ]\d\d?)?",
    r"\d{4}年\d\d?月(\d\d?日)?",
    rf"[a-z]+ {_MONTH} +\d\d? {_CLOCK} \d{{4}}",  # as C prints them
    r"\d{8}T\d+Z?",
)
_DATE = re.compile(rf"({'|'.join(_DAYS)})(T\d\d|[T ,_]+{_CLOCK})?", re.IGNORECASE)
_DURATION = r"\d+:\d\d:\d\d(\.\d+)?"
CLOCK = re.compile(f"{_CLOCK}|{_DURATION}", re.IGNORECASE)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MIDNIGHT = r"[T ]24(?::00){0,2}$"
_DAY_AND_MONTH = re.compile(r"^(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)(?!\d)")


def looks_like_date(cell: object) -> bool:
    """Whether `cell` is a date, or text in the form of one."""
    if isinstance(cell, str):
        return bool(_DATE.fullmatch(cell.strip()))
    return isinstance(cell, date | np.datetime64 | pd.Period) or hasattr(cell, "calendar")


def parse_times(cells: np.ndarray, options: ReadOptions, where: Callable[[int], str]) -> np.ndarray:
    """`cells` (N,) as numbers or dates, the latter in UTC. `where(i)` names the place of a cell."""
    if (absent := pd.isna(cells) | (np.isinf(cells) if cells.dtype.kind == "f" else False)).any():
        raise InputError(f"The time is missing at {where(int(np.argmax(absent)))}. Fill it in.")
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "s")
    if cells.dtype.kind == "M" or hasattr(cells[0], "calendar"):
        return cells
    if cells.dtype.kind in "iuf" and options.date_format is None:
        return compact_dates(cells.astype(np.int64) if cells.dtype.kind == "u" else cells)
    codes, distinct = pd.factorize(cells.astype(str) if cells.dtype.kind == "S" else cells)
    text = pd.Series(distinct).astype(str).str.strip()
    if options.date_format is None:
        text = text.str.replace(r"(?<=\d)_(?=\d\d:)", " ", regex=True)

    def name(index: int) -> str:
        return f"{text[index]!r} at {where(int(np.argmax(codes == index)))}"

    if options.date_format is None and text.str.fullmatch(_DURATION).all():  # may pass 24 hours
        return (text.str.split(":", expand=True).to_numpy(float) @ [3600, 60, 1])[codes]
    clocks = options.date_format is None and text.str.fullmatch(CLOCK).all()
    dates = _to_dates(text, "mixed") if clocks else _parse_dates(text, options, name)
    if dates.isna().any():
        raise InputError(
            f"Cannot read the time {name(int(dates.isna().argmax()))}. Correct it, or set "
            "data.date_format (such as '%d/%m/%Y') or data.time."
        )
    if clocks:  # times of day alone count seconds from midnight
        return (dates - dates.dt.normalize()).dt.total_seconds().to_numpy()[codes]
    return dates.to_numpy("M8[us]")[codes]


def _to_dates(text: pd.Series, form: str) -> pd.Series:
    dates = pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    dates = dates.astype("M8[us]")
    if form == "ISO8601" and dates.isna().any():  # pandas 2 reads only the years 1678 to 2261
        far = text[dates.isna()].str.fullmatch(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?")
        with suppress(ValueError):
            dates[far.index[far]] = text[far.index[far]].to_numpy(str).astype("M8[us]")
    return dates


def compact_dates(numbers: np.ndarray) -> np.ndarray:
    """Numbers such as 20240131 as dates, which they are if every one reads as a likely date."""
    digits = len(str(int(numbers[0])))
    if digits not in _COMPACT or np.any(numbers % 1):
        return numbers
    years = numbers // 10 ** (digits - 4)
    if years.min() < 1800 or years.max() > 2200:
        return numbers
    dates = _to_dates(pd.Series(numbers.astype(np.int64)).astype(str), _COMPACT[digits])
    return numbers if dates.isna().any() else dates.to_numpy("M8[us]")


def _parse_dates(text: pd.Series, options: ReadOptions, name: Callable[[int], str]) -> pd.Series:
    if options.date_format is not None:
        try:
            return _to_dates(text, options.date_format)
        except (ValueError, re.error) as error:
            raise InputError(f"data.date_format is not a valid format: {error}") from None
    dates = _to_dates(text, "ISO8601")
    if dates.notna().all():
        return dates
    text = _year_first(text, options.day_first, name)
    # Some records count the hours from 1 to 24, and so end a day with the start of the next.
    late = text.str.contains(_MIDNIGHT)
    text = text.str.replace(_MIDNIGHT, " 00:00", regex=True)
    text = text.str.replace(r"^(\d{4})[- ]?M(\d\d?)$", r"\1-\2", regex=True)
    text = text.str.replace(r"^(\d{4})[- ]?W(\d\d?)$", r"\1-W\2-1", regex=True)  # its Monday
    for mark, form in (("-W", "%G-W%V-%u"), ("-D", "%Y-D%j")):
        if text.str.fullmatch(rf"\d{{4}}{mark}[-\d]+").all():
            return _to_dates(text, form)
    text = text.str.replace(r"[年月]", "-", regex=True).str.replace("日", "")
    # One format for all is fast; the general parser takes the few that are left.
    with warnings.catch_warnings(action="ignore"):
        for form in ("ISO8601", guess_datetime_format(text[0]) or "%b-%y", "mixed"):
            left = text[dates.isna()]
            if form == "mixed":  # it would read any word or number as some date
                left = left[left.map(looks_like_date).astype(bool)]
            dates[left.index] = _to_dates(left, form)
    return dates + pd.to_timedelta(late.astype(int), "D")


def _year_first(text: pd.Series, day_first: bool | None, name: Callable[[int], str]) -> pd.Series:
    """Rewrite 31/01/2024 and 01/31/2024 as 2024-01-31, in one order for the whole column."""
    parts = text.str.extract(_DAY_AND_MONTH).dropna().astype(int)
    if parts.empty:
        return text
    first, second, year = parts[0], parts[1], parts[2]
    if day_first is None:
        if (first > 12).any() == (second > 12).any() and (first != second).any():
            odd = ((second > 12) if (second > 12).any() else (first != second)).idxmax()
            raise InputError(
                f"Cannot tell whether the day or the month comes first in {name(odd)}. "
                "Set data.day_first=true or data.day_first=false."
            )
        day_first = bool((first > 12).any())
    elif (wrong := (second if day_first else first) > 12).any():
        raise InputError(
            f"{name(wrong.idxmax())} does not fit data.day_first={str(day_first).lower()}."
        )
    # 24/01/31 may be a day of 2024: a year is the part that changes least.
    if year.between(1, 31).all() and first.min() > 12 and first.nunique() < year.nunique():
        raise InputError(
            f"Cannot tell which part of {name((year < 100).idxmax())} is the year. "
            "Set data.date_format, such as '%d/%m/%y' or '%y/%m/%d'."
        )
    year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))  # as strptime does
    day, month = (first, second) if day_first else (second, first)
    rest = text[parts.index].str.replace(_DAY_AND_MONTH, "", regex=True)
    rewritten = year.astype(str) + "-" + month.astype(str) + "-" + day.astype(str) + rest
    return rewritten.reindex(text.index).fillna(text)
