"""What every reader does to its numbers: mark the missing, check the errors, merge repeats."""

import itertools
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError
from hybrida.data.options import ReadOptions, listed

Where = Callable[[int], str]

_NINES = (99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_FILLS = (32767, 1e20, 1e30, 1e35, 9.99e8, 9.96921e36)
SENTINELS = (-99, -99.9, -32768, *(sign * x for x in _NINES + _FILLS for sign in (-1, 1)))


def screen(values: np.ndarray, name: str, options: ReadOptions, where: Where) -> None:
    """Put NaN for `data.missing` in one variable's `values` (N, ...), and refuse likely sentinels.

    `where(i)` names the place of `values[i]` in the file.
    """
    for marker in listed(options.missing):
        with suppress(ValueError):  # words were dealt with while parsing
            values[_equals(values, float(marker))] = np.nan
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{name!r} is infinite at {where(_first(infinite))}. "
            "Set data.missing=[inf,-inf] if that means not observed."
        )
    if options.missing is None and (suspects := _sentinels(values)):
        markers = ",".join(f"{suspect:.7g}" for suspect in suspects)
        raise InputError(
            f"{name!r} holds {suspects[0]:.7g} at {where(_first(_equals(values, suspects[0])))}, "
            f"far from its other values. Set data.missing=[{markers}] if that means not observed, "
            "or data.missing=[] if it is real."
        )


def assign_errors(
    names: list[str],
    paired: dict[str, str],
    given: list[str],
    bare: list[str],
    options: ReadOptions,
) -> dict[str, str]:
    """Which column holds the errors of each of `names`.

    `given` by `data.error` comes first, then `paired` by name as in `v_std`, then a `bare` column
    such as `error`, which serves them all.
    """
    if options.error is False:
        return {}
    read = set(names)
    paired = {name: paired[name] for name in names if paired.get(name, name) not in read}
    columns = given or ([] if paired else [name for name in bare if name not in names])
    if len(columns) not in (0, 1, len(names)) or (len(columns) > 1 and not given):
        raise InputError(
            f"Cannot pair the errors {', '.join(columns)} with the values. Set data.error to one "
            "column, or to one for each variable."
        )
    return dict(zip(names, itertools.cycle(columns))) or paired


def check_errors(errors: np.ndarray, values: np.ndarray, name: str, where: Where) -> np.ndarray:
    """`errors` (N, ...) with NaN where `values` is; elsewhere they must be positive."""
    absent = np.isnan(values)
    if (bad := ~absent & ~((errors > 0) & np.isfinite(errors))).any():
        raise InputError(
            f"The error of {name!r} at {where(_first(bad))} is {errors[bad][0]:g}, but each "
            "observation needs a positive standard deviation. Correct it, or set data.error=false."
        )
    return np.where(absent, np.nan, errors)


def distribute(
    values: np.ndarray,
    errors: np.ndarray | None,
    slots: np.ndarray,
    size: int,
    duplicates: str | None,
    where: Where,
    when: Where,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Put the rows of `values` and `errors` (N, k) in `slots` (N,) of arrays (size, k).

    `where(i)` names the place of a row in the file, and `when(i)` its time.
    """
    if len(slots) == size and np.array_equal(slots, np.arange(size)):
        return values, errors
    if (repeated := np.bincount(slots)[slots] > 1).any():
        if duplicates is None:
            first, second = np.flatnonzero(slots == slots[np.argmax(repeated)])[:2]
            raise InputError(
                f"Duplicate times: {where(first)} and {where(second)} both fall on {when(first)}. "
                "Set data.duplicates=mean, first or last; or, if another column tells them apart, "
                "name it in data.episode, data.place or data.time."
            )
        if errors is not None:
            groups = pd.DataFrame(errors**2).groupby(slots)
            # Repeats are taken as independent, so that their mean is more certain than each.
            shrink = groups.count() if duplicates == "mean" else 1
            errors = np.sqrt((groups.agg(duplicates) / shrink).to_numpy())
        merged = pd.DataFrame(values).groupby(slots).agg(duplicates)
        values, slots = merged.to_numpy(), merged.index.to_numpy()

    def placed(rows: np.ndarray) -> np.ndarray:
        result = np.full((size, rows.shape[1]), np.nan)
        result[slots] = rows
        return result

    return placed(values), None if errors is None else placed(errors)


def _first(mask: np.ndarray) -> int:
    return int(np.unravel_index(np.argmax(mask), mask.shape)[0])


def _equals(values: np.ndarray, marker: float) -> np.ndarray:
    """Equality that also holds for a marker that was stored as float32."""
    exact = marker.is_integer() and abs(marker) < 2**24
    return np.isclose(values, marker, rtol=0 if exact else 1e-6, atol=0)


def _sentinels(values: np.ndarray) -> list[float]:
    """The customary markers that lie well outside the range of the other values."""
    suspects: list[float] = []
    rest = values[~np.isnan(values)]
    while rest.size:
        ends = (rest.min(), rest.max())
        found = [end for end in ends if np.isclose(end, SENTINELS, rtol=1e-7, atol=0).any()]
        for end in found:
            others = rest[rest != end]
            if not others.size or np.abs(others - end).min() > 0.3 * abs(end):
                suspects.append(float(end))
                rest = others
                break
        else:
            break
    return suspects
