"""Find the step of a file's times if they have one, and the row that each takes."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from hybrida.core.capacity import describe_bytes, require_room
from hybrida.core.errors import InputError
from hybrida.data.options import ReadOptions
from hybrida.data.timeaxis import (
    DAY,
    TimeAxis,
    describe_step,
    describe_time,
    elapsed,
    is_dated,
    month_bounds,
    month_numbers,
    offsets_of,
)

JITTER = 0.1  # of a step: rounded or float32 times, and loggers that run a little late
SPARSEST = 20  # rows on the axis for each time in the file, beyond which a typo is likelier
COPIES = 4  # of the values, which reading holds at its peak


def find_time_axis(
    stamps: np.ndarray,
    options: ReadOptions,
    width: int,
    where: Callable[[int], str],
    episodes: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[TimeAxis, np.ndarray]:
    """The axis through `stamps` (N,), in any order, and the row (N,) of each on it.

    It is regular, with rows for skipped times, wherever a step fits. A given `options.step` moves
    each time to the nearest row.

    Args:
        width: The values that will be stored a row.
        where: Names the place of `stamps[i]` in the file.
        episodes: The episode (N,) of each time as a number from 0, and their labels.
    """
    codes, distinct = pd.factorize(stamps, sort=True)
    distinct, group, labels = np.asarray(distinct, stamps.dtype), np.zeros(len(distinct), int), None
    if episodes is not None:
        pairs, codes = np.unique(episodes[0] * len(distinct) + codes, return_inverse=True)
        group, distinct = pairs // len(distinct), distinct[pairs % len(distinct)]
        labels = episodes[1][group]
    inner = np.flatnonzero(np.diff(group) == 0)  # the times that have another after them

    def name(index: int) -> str:
        return f"{describe_time(distinct[index])} ({where(int(np.argmax(codes == index)))})"

    def name_gap(index: int) -> str:
        return f"from {name(inner[index])} to {name(inner[index] + 1)}"

    given = options.step not in (None, "uneven")
    size, unit = (None, _natural_unit(distinct, inner))
    if options.step is not None and given:
        size, unit = _parse_step(options.step, distinct)
    offsets = offsets_of(distinct, distinct[np.searchsorted(group, group)], unit)
    if not given and len(inner):
        gaps = np.diff(offsets)[inner]
        end_to_end = offsets if labels is None else np.concatenate([[0], gaps.cumsum()])
        size = None if options.step else _find_step(end_to_end, unit)
        if size is None or _too_sparse(np.round(gaps / size), options):
            gaps = elapsed(distinct[inner + 1], distinct[inner])
            if options.step is None:
                _refuse_stray(gaps, name_gap)
            unit = "seconds" if unit else ""
            return TimeAxis(distinct, _median(gaps), unit, uneven=True, labels=labels), codes
    # A coarser step gathers whole months; rounding would split a year at midsummer.
    steps = offsets / (size or 1)
    rows = np.floor(steps if unit == "months" else steps + 0.5)
    if (gaps := np.diff(rows)[inner]).sum() > len(gaps):
        _check_gaps(gaps, width, describe_step(size, unit), given, name_gap)
    rows, gathered = rows.astype(np.int64), np.any(gaps == 0)
    phase = _phase(distinct)[0] if unit == "months" and not gathered else (0.0, 0.0)
    axis = TimeAxis(distinct, size, unit, phase=phase, labels=labels)
    if given and (gathered or np.abs(steps - rows).max() > JITTER):
        lengths = np.array([rows[episode.rows][-1] + 1 for episode in axis.episodes])
        parts = [part.at(np.arange(n)) for part, n in zip(axis.split(), lengths, strict=True)]
        return axis.with_stamps(parts), (rows + (lengths.cumsum() - lengths)[group])[codes]
    axis, placed = axis.spread(rows)
    return axis, placed[codes]


def number_rows(
    count: int, step: float | str | None, episodes: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[TimeAxis, np.ndarray]:
    """The same for a source of `count` rows without times. They are `step` apart if it is given."""
    if step is not None and (isinstance(step, str) or not 0 < step < np.inf):
        raise InputError(f"Without times, data.step must be a positive number, not {step!r}.")
    group = np.zeros(count, int) if episodes is None else episodes[0]
    order = np.argsort(group, kind="stable")
    numbers = np.arange(count) - np.searchsorted(group[order], group[order])
    labels = None if episodes is None else episodes[1][group[order]]
    axis = TimeAxis(numbers * (step or 1), float(step or 1), "" if step else "rows", labels=labels)
    return axis, np.argsort(order)


def _too_sparse(gaps: np.ndarray, options: ReadOptions) -> bool:
    """Whether a step that leaves `gaps` of rows is only the precision of uneven times."""
    if options.episode or options.inputs or options.inputs_path is not None:
        return bool(np.mean(gaps > 1) > 1 / 3)  # such rows would need inputs made up for them
    return _median(gaps) > 2 and gaps.sum() + 1 > max(1000, SPARSEST * (len(gaps) + 1))


def _refuse_stray(gaps: np.ndarray, name: Callable[[int], str]) -> None:
    """Refuse uneven times of which the first or last lies far from all the others."""
    odd = int(gaps.argmax())
    at_an_end = odd in (0, len(gaps) - 1) and len(gaps) > 3
    if at_an_end and gaps[odd] > max(100 * _median(gaps), gaps.sum() / 2, 20 * np.sort(gaps)[-2]):
        raise InputError(
            f"The gap {name(odd)} is longer than all the others together. Correct the time if it "
            "is mistyped, or set data.step=uneven to keep it."
        )


def _check_gaps(
    gaps: np.ndarray, width: int, step: str, confirmed: bool, name: Callable[[int], str]
) -> None:
    """Refuse an axis that cannot fit, or that looks like the work of one mistyped time."""
    count, length = len(gaps) + 1, gaps.sum() + 1
    which, odd = ("shortest", gaps.argmin()) if _median(gaps) > 2 else ("longest", gaps.argmax())
    cause = (
        f"A step of {step} makes {length:,.0f} times out of the file's {count:,}; "
        f"the {which} gap is {name(int(odd))}."
    )
    require_memory(length * (width + 1), cause, "Correct that time, or set a longer data.step.")
    stray = max(gaps[0], gaps[-1]) > max(100, length / 2)
    if not confirmed and (stray or length > max(1000, SPARSEST * count)):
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


def _natural_unit(stamps: np.ndarray, inner: np.ndarray) -> str:
    """Months where each date has its own month and the same place in it, otherwise seconds."""
    if not is_dated(stamps):
        return ""
    gaps = elapsed(stamps[inner + 1], stamps[inner])
    if not len(gaps) or gaps.min() < 27 * DAY or np.diff(month_numbers(stamps))[inner].min() == 0:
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


def _find_step(offsets: np.ndarray, unit: str) -> float | None:
    """The longest step that puts every one of the increasing `offsets` on a row, if any does."""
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
    return float(grain) if gaps.min() <= 4 * grain else None  # days 0, 2, 5: no two are neighbours
