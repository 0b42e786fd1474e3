"""The errors that hybrida raises on purpose, and the small checks that raise them."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """A mistake in what the user gave. The message names the cause and the fix."""


class DivergenceError(RuntimeError):
    """A computation stopped being finite. The message names where, and the likely remedy."""


def check_count(name: str, value: int, least: int = 1, why: str = "") -> int:
    """Return `value`, which must be a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        reason = f": {why}" if why else ""
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}{reason}.")
    return int(value)


def check_positive(name: str, value: float) -> float:
    """Return `value`, which must be a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_choice(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value
