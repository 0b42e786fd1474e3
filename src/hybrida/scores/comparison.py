"""Whether one model's score really differs from another's."""

import math
from typing import Any, NamedTuple

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError, check_choice


class Interval(NamedTuple):
    """An estimated `value`, and a confidence interval from `low` to `high`."""

    value: float
    low: float
    high: float


def paired_interval(a: Any, b: Any, kind: str = "difference", level: float = 0.95) -> Interval:
    """mean(a) - mean(b), or the ratio mean(a) / mean(b), of two models' scores (runs,).

    Runs must be independent of each other, and run i the same case for both models, so that the
    luck that they share cancels. The difference has Student's interval. The ratio has Fieller's,
    which is unbounded if mean(b) cannot be told from zero.
    """
    from scipy.special import stdtrit

    check_choice("kind", kind, ("difference", "ratio"))
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    a, b = as_tensor(a, "a").detach().double(), as_tensor(b, "b").detach().double()
    if a.ndim != 1 or a.shape != b.shape or len(a) < 2:
        shapes = f"{tuple(a.shape)} and {tuple(b.shape)}"
        raise InputError(f"Give one score a run for each model, and 2 runs or more, not {shapes}.")
    if not (a.isfinite() & b.isfinite()).all():
        raise InputError("A score is not finite. Count the failed runs apart; compare the rest.")
    margin = float(stdtrit(len(a) - 1, (1 + level) / 2)) / math.sqrt(len(a))
    if kind == "difference":
        value, reach = float((a - b).mean()), margin * float((a - b).std())
        return Interval(value, value - reach, value + reach)
    # The ratios r for which a - r b passes as having mean zero: a quadratic in r - value.
    value = float(a.mean() / b.mean())
    curvature = float(b.mean() ** 2 - margin**2 * b.var())
    if curvature <= 0:
        return Interval(value, -math.inf, math.inf)
    residual = a - value * b
    shift = -(margin**2) * float(residual @ (b - b.mean())) / (len(a) - 1) / curvature
    reach = math.sqrt(shift**2 + margin**2 * float(residual.var()) / curvature)
    return Interval(value, value + shift - reach, value + shift + reach)
