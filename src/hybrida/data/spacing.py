"""Find the step of a file's times, and the row that each takes on a regular axis."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from hybrida.core.capacity import describe_bytes, require_room
from hybrida.core.errors import InputError
from hybrida.data.timeaxis import (
    DAY,
    TimeAxis,
    describe_step,
    describe_time,
    elapsed,
    is_dated,
    month_bounds,
    month_numbers,
)

JITTER = 0.1  # of a step: rounded or float32 times, and loggers that run a little late
SPARSEST = 20  # rows on the axis for each time in the file, beyond which a typo is likelier
COPIES = 4  # of the values, which reading holds at its peak


def regularize(
    stamps: np.ndarray, step: float | str | None, width: int, where: Callable[[int], str]
) -> tuple[TimeAxis, np.ndarray]:
    """The regular axis through `stamps` (N,), in any order, and the row (N,) of each on it.

    A given `step` moves each time to the nearest row. `width` values will be stored a row, and
    `where(i)` names the place of `stamps[i]` in the file.
    """
    codes, distinct = pd.factorize(stamps, sort=True)
    distinct = np.asarray(distinct, dtype=stamps.dtype)

    def name(index: int) -> str:
        return f"{describe_time(distinct[index])} ({where(int(np.argmax(codes == index)))})"

    size, unit = (None, _natural_unit(distinct)) if step is None else _parse_step(step, distinct)
    if unit == "months":
        offsets = (month_numbers(distinct) - month_numbers(distinct[:1])).astype(np.float64)
    else:
        offsets = elapsed(distinct, distinct[:1])
    if size is None and len(distinct) > 1:
        size = _find_step(offsets, unit, name)
    # A coarser step gathers whole months; rounding would split a year at midsummer.
    steps = offsets / (size or 1)
    rows = np.floor(steps if unit == "months" else steps + 0.5)

    length = rows[-1] + 1
    if length > len(distinct):
        _check_gaps(rows, width, describe_step(size, unit), step is not None, name)
    rows = rows.astype(np.int64)
    gathered = np.any(np.diff(rows) == 0)
    phase = _phase(distinct)[0] if unit == "months" and not gathered else (0.0, 0.0)
    axis = TimeAxis(distinct, size, unit, phase=phase)
    if step is not None and (gathered or np.abs(steps - rows).max() > JITTER):
        return replace(axis, stamps=axis.at(np.arange(int(length)))), rows[codes]
    return axis.spread(rows, int(length)), rows[codes]


def _check_gaps(
    rows: np.ndarray, width: int, step: str, confirmed: bool, name: Callable[[int], str]
) -> None:
    """Refuse an axis that cannot fit, or that looks like the work of one mistyped time."""
    gaps, length = np.diff(rows), rows[-1] + 1
    which, odd = ("shortest", gaps.argmin()) if _median(gaps) > 2 else ("longest", gaps.argmax())
    cause = (
        f"A step of {step} makes {length:,.0f} times out of the file's {len(rows):,}; "
        f"the {which} gap is from {name(int(odd))} to {name(int(odd) + 1)}."
    )
    require_memory(length * (width + 1), cause, "Correct that time, or set a longer data.step.")
    stray = max(gaps[0], gaps[-1]) > max(100, length / 2)
    if not confirmed and (stray or length > max(1000, SPARSEST * len(rows))):
        raise InputError(
            f"{cause} Correct the time if it is mistyped, or set data.step='{step}' to keep "
            f"the gaps ({describe_bytes(8 * length * width)})."
        )


def require_memory(count: float, cause: str, remedy: str) -> None:
    """Refuse to read `count` float64 values where the machine cannot hold them."""
    require_room(8.0 * COPIES * count, f"{cause} Reading", remedy)


def _parse_step(step: float | str, stamps: np.ndarray) -> tuple[float, str]:
    text, size, unit = str(step).strip(), np.nan, ""
    months = re.fullmatch(r"(\d*)\s*(?:(months?|mo)|years?|y)", text, re.IGNORECASE)
    try:
        if not is_dated(stamps):
            size = float(text)
        elif months:
            size, unit = float(months[1] or 1) * (1 if months[2] else 12), "months"
        elif text[-1:].isalpha():
            size, unit = pd.Timedelta(re.sub("d$", "D", text)).total_seconds(), "seconds"
    except ValueError:
        pass
    if not 0 < size < np.inf:
        form = "a duration such as 6h, 1day or 1month" if is_dated(stamps) else "a positive number"
        raise InputError(f"For these times data.step must be {form}, not {step!r}.")
    return size, unit


def _natural_unit(stamps: np.ndarray) -> str:
    """Months where each date has its own month and the same place in it, otherwise seconds."""
    if not is_dated(stamps):
        return ""
    gaps = elapsed(stamps[1:], stamps[:-1])
    if not len(gaps) or gaps.min() < 27 * DAY or np.diff(month_numbers(stamps)).min() == 0:
        return "seconds"
    scatter = _phase(stamps)[1]
    return "months" if scatter == 0 or (scatter <= 3 * DAY and np.ptp(gaps) > 0) else "seconds"


def _phase(stamps: np.ndarray) -> tuple[tuple[float, float], float]:
    """Whether dates follow the start, middle or end of their months, and to how many seconds."""
    start, length = month_bounds(month_numbers(stamps), stamps)
    into = elapsed(stamps, start)
    shares = {share: into - share * length for share in (0.0, 0.5, 1.0)}
    share = min(shares, key=lambda share: (np.ptp(shares[share]), abs(shares[share][0])))
    return (share, _median(shares[share])), float(np.ptp(shares[share]))


def _median(numbers: np.ndarray) -> float:
    """The middle one of `numbers`, never a mean of two."""
    return float(np.quantile(numbers, 0.5, method="lower"))


def _find_step(offsets: np.ndarray, unit: str, name: Callable[[int], str]) -> float:
    """The longest step that puts every one of the increasing `offsets` on a row."""
    gaps = np.diff(offsets)
    if unit == "months":
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    guess = gaps[gaps < 1.3 * gaps.min()].mean()
    rows = np.concatenate([[0], np.cumsum(np.round(gaps / guess))])
    step = offsets[-1] / rows[-1]
    if unit == "seconds":  # a day stays a day although summer time shortens one
        common = _median(gaps / np.diff(rows))
        if np.abs(offsets - rows * common).max() <= JITTER * step:
            return common
    misfit = np.abs(offsets - rows * step).max()
    if misfit <= JITTER * step:
        # The roundest step that fits as well: 0.05 for float32 times, and not 0.050000001.
        slack = min(2 * misfit, JITTER * step) / rows[-1] + 1e-12 * step
        decimals = (float(f"{step:.{digits}g}") for digits in range(1, 18))
        return next(size for size in decimals if abs(size - step) <= slack)
    grain = np.gcd.reduce(np.round(np.minimum(gaps, 1e12) * 1e6).astype(np.int64)) / 1e6
    if gaps.min() <= 4 * grain:  # days 0, 2, 5: no two are neighbours
        return float(grain)
    usual = _median(gaps)
    odd = int(np.argmax(np.abs(gaps / usual - np.maximum(np.round(gaps / usual), 1))))
    raise InputError(
        f"The times are not evenly spaced: {name(odd + 1)} comes {describe_step(gaps[odd], unit)} "
        f"after the one before. Set data.step='{describe_step(usual, unit)}', or another step, to "
        "move each to the nearest row; or set data.time if these are not the times."
    )
