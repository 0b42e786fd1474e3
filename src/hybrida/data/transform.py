"""Bounded variables and angles: from the data's units to an unbounded working space, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from hybrida.core.errors import InputError, check_positive

LEVEL = 0.95
"""The probability between `_low` and `_high`."""

_NODES = np.linspace(-7, 7, 57)  # standard deviations; the trapezoid rule is exact to about 1e-8


class Range(NamedTuple):
    """The values from `low` to `high`, both included. None is no bound.

    The logarithm is taken from a margin beyond each bound, so that it is finite on the bound.
    Without margins no logarithm is taken, and what falls outside the range is put on its bound.
    """

    low: float | None
    high: float | None
    low_margin: float | None = 1.0
    high_margin: float | None = 1.0

    @classmethod
    def fit(cls, name: str, limits: Any, values: np.ndarray) -> "Range":
        """The range `limits` (low, high), with margins that suit `values`."""
        pair = isinstance(limits, Sequence | np.ndarray) and len(limits) == 2
        if pair and all(end is None or isinstance(end, Real) for end in limits):
            low, high = (
                sign * math.inf if end is None else float(end)
                for sign, end in zip((-1, 1), limits, strict=True)
            )
            if low < high and (math.isfinite(low) or math.isfinite(high)):
                ends = [end if math.isfinite(end) else None for end in (low, high)]
                return cls(
                    ends[0],
                    ends[1],
                    _margin(values - low, high - low),
                    _margin(high - values, high - low),
                )
        raise InputError(
            f"data.bounds of {name!r} must be [lowest, highest], with null for no bound on one "
            f"side, as in 'data.bounds={{{name}:[0,null]}}', not {limits!r}."
        )

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds, infinite where there is none."""
        return (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )


def _margin(distances: np.ndarray, width: float) -> float:
    """The c of log(c + distance): q25^2 / q75 of the positive distances, which is Stahel's rule.

    Where no value is on the bound it stays below nearly all of them, to leave a plain logarithm.
    """
    positive = distances[(distances > 0) & np.isfinite(distances)]
    if not positive.size:
        return min(1.0, width / 10)
    least, lower, upper = np.quantile(positive, [0.05, 0.25, 0.75])
    return float(
        min(lower**2 / upper, width / 10, math.inf if (distances == 0).any() else least / 10)
    )


class Angle(NamedTuple):
    """Values from `start` to `start + period`, which gather round `centre`."""

    period: float
    start: float
    centre: float

    @classmethod
    def fit(cls, name: str, period: float | None, unit: str, values: np.ndarray) -> "Angle":
        """The angle that suits `values`. Without a `period`, its unit or its size tells it."""
        values = values[~np.isnan(values)]
        if period is None:
            degrees = "deg" in unit.lower() or "°" in unit or np.abs(values).max(initial=0) > 6.3
            period = 360 if degrees and "rad" not in unit.lower() else 2 * math.pi
        period = check_positive(f"The period of {name!r} in data.angles", period)
        start = -period / 2 if values.min(initial=0) < 0 else 0.0
        mean = np.angle(np.exp(2j * np.pi * values / period).sum()) * period / (2 * np.pi)
        return cls(period, start, float((mean - start) % period + start))


@dataclass(frozen=True)
class Transform:
    """The map between a record's values (..., m) and a space in which a Gaussian makes sense.

    A variable with one bound goes to log(x - low + c), or -log(high + c - x), and one with two to
    the sum of those, a logit. The margin c keeps a value on the bound finite; on the way back,
    whatever falls in the margin is put on the bound. An angle moves by whole turns to within half
    a turn of its usual value. All else stays as it is.

    Attributes:
        ranges, angles: By the columns of each such variable.
    """

    ranges: Sequence[tuple[slice, Range]] = ()
    angles: Sequence[tuple[slice, Angle]] = ()

    @property
    def periods(self) -> dict[int, float]:
        """The period of each column that is an angle."""
        return {
            i: a.period for columns, a in self.angles for i in range(columns.start, columns.stop)
        }

    @property
    def warps(self) -> bool:
        """Whether any variable is in other units in the working space."""
        return any(span.low_margin is not None for _, span in self.ranges)

    def forward(self, values: Any) -> np.ndarray:
        """`values` (..., m) in the working space."""
        z = as_float64(values).copy()
        for columns, span in self.ranges:
            z[..., columns] = _free(span, z[..., columns])
        for columns, angle in self.angles:
            z[..., columns] = _wrap(z[..., columns], angle.centre - angle.period / 2, angle.period)
        return z

    def forward_errors(self, values: Any, errors: Any) -> np.ndarray:
        """The standard deviations `errors` of `values` (..., m), in the working space.

        They are scaled by the map's mean slope within one error of the value, since its slope at
        the value itself is far too steep near a bound.
        """
        values = as_float64(values)
        errors = np.broadcast_to(as_float64(errors), values.shape).copy()
        for columns, span in self.ranges:
            x, error = values[..., columns], errors[..., columns]
            low, high = (x - error).clip(*span.ends), (x + error).clip(*span.ends)
            error *= (_free(span, high) - _free(span, low)) / (high - low)
        return errors

    def inverse(self, z: Any) -> np.ndarray:
        """Draws or quantiles `z` (..., m) in the data's units: within bounds, and wrapped."""
        values = as_float64(z).copy()
        for columns, span in self.ranges:
            values[..., columns] = _confine(span, values[..., columns])
        for columns, angle in self.angles:
            values[..., columns] = _wrap(values[..., columns], angle.start, angle.period)
        return values

    def summarize(self, mean: Any, std: Any = None) -> dict[str, np.ndarray]:
        """A Gaussian (..., m) of the working space in the data's units, by suffix.

        Returns:
            Its mean "" and "_std"; and if anything is bounded, the 95% interval "_low" to "_high".
            Without `std` there is only "", the median.
        """
        result = {"": self.inverse(mean)}
        if std is None:
            return result
        mean, std = as_float64(mean), as_float64(std)
        result["_std"], weights = std.copy(), np.exp(-(_NODES**2) / 2)
        for columns, span in self.ranges:
            median, first, second = result[""][..., columns], 0.0, 0.0
            for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
                offset = _confine(span, mean[..., columns] + node * std[..., columns]) - median
                first, second = first + weight * offset, second + weight * offset**2
            result[""][..., columns] = (median + first).clip(*span.ends)
            result["_std"][..., columns] = np.sqrt(np.maximum(second - first**2, 0))
        if self.ranges:
            reach = NormalDist().inv_cdf((1 + LEVEL) / 2) * std
            result |= {"_low": self.inverse(mean - reach), "_high": self.inverse(mean + reach)}
        return result


def _widened(span: Range) -> tuple[float, float]:
    low, high = span.ends
    # A margin that rounding would lose beside a large bound is raised to where it counts.
    least = 1e-12 * max(abs(span.low or 0), abs(span.high or 0))
    return low - max(span.low_margin or 0, least), high + max(span.high_margin or 0, least)


def _free(span: Range, values: np.ndarray) -> np.ndarray:
    if span.low_margin is None:
        return values.clip(*span.ends)
    (low, high), x = _widened(span), values.clip(*span.ends)
    above = 0.0 if span.low is None else np.log(x - low)
    return np.asarray(above - (0.0 if span.high is None else np.log(high - x)))


def _confine(span: Range, z: np.ndarray) -> np.ndarray:
    if span.low_margin is None:
        return z.clip(*span.ends)
    (low, high), z = _widened(span), z.clip(-300, 300)  # so that the result's square is finite
    if span.low is None or span.high is None:
        x = high - np.exp(-z) if span.low is None else low + np.exp(z)
    else:
        x = low + (high - low) * expit(z)
    return x.clip(*span.ends)


def _wrap(values: np.ndarray, start: float, period: float) -> np.ndarray:
    return values - period * np.floor((values - start) / period)


def as_float64(array: Any) -> np.ndarray:
    """An array or a tensor as float64 numpy, with NaN for masked entries."""
    if hasattr(array, "detach"):
        array = array.detach().cpu().double()
    if np.ma.isMaskedArray(array):
        return np.ma.filled(array.astype(np.float64), np.nan)
    return np.asarray(array, dtype=np.float64)
