"""The inputs and times of each row, looked up by its number and handed to a model by name."""

import inspect
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrida.core.arrays import is_mapped, values_of
from hybrida.core.errors import InputError
from hybrida.core.in_place import Copier
from hybrida.numerics.matrices import beside

NAMES = ("time", "inputs", "t", "dt")
"""The arguments that a model may name, after its state."""
_BLOCK = 256
"""The rows unpacked at a time. A loop that runs natively asks for only the first few."""


class Spacing(NamedTuple):
    """What is known of gaps between rows without reading a tensor, as tracing and `vmap` require.

    `gaps` are the record's distinct gaps above zero, rising, each known to within `slack`. Of the
    rows in question, `longest` is the longest gap and `padded` says whether any is zero.
    """

    gaps: tuple[float, ...]
    slack: float
    longest: float
    padded: bool

    @classmethod
    def of(cls, dt: Tensor, slack: float = 0.0) -> "Spacing":
        """That of the gaps `dt`: the `spacing` that the tensor carries, or else measured."""
        if hasattr(dt, "spacing"):
            return dt.spacing
        values = np.unique(values_of(dt))
        gaps = tuple(values[values > 0].tolist())
        return cls(gaps, slack, gaps[-1] if gaps else 0.0, len(gaps) < len(values))

    def same(self, gap: float, other: float) -> bool:
        """Whether two gaps differ only by the rounding of the times."""
        return abs(gap - other) <= self.slack + 1e-3 * min(gap, other)

    def check_even(self, what: str, remedy: str) -> None:
        """Refuse uneven times for `what`, which works in discrete time."""
        if self.gaps and not self.same(self.gaps[0], self.gaps[-1]):
            raise InputError(
                f"{what} works in discrete time, but the times are uneven: their gaps run from "
                f"{self.gaps[0]:g} to {self.gaps[-1]:g}. {remedy}"
            )


class Row(int):
    """A row's number, which also carries what varies by row.

    Attributes:
        tensors: Those of `inputs` (..., k), the time `t`, the gap `dt` to the next row and each
            lane's own row `number` (..., 1) that were given. Their batch axes are a state's first.
        spacing: That of `dt`.
    """

    tensors: dict[str, Tensor]
    spacing: Spacing | None

    def __new__(
        cls, time: int, tensors: dict[str, Tensor] | None = None, spacing: Spacing | None = None
    ) -> "Row":
        row = super().__new__(cls, time)
        row.tensors, row.spacing = tensors or {}, spacing
        return row

    def map(self, function: Callable[[Tensor], Tensor]) -> "Row":
        """The row with `function` applied to each of its tensors."""
        return Row(self, {k: function(value) for k, value in self.tensors.items()}, self.spacing)


@dataclass(frozen=True)
class Timeline:
    """The `columns` (..., T, k) of `Row.tensors`, for the rows from `start` on.

    With `exact`, each row's `spacing` is its own, and otherwise the whole record's.
    """

    start: int
    columns: dict[str, Tensor]
    spacing: Spacing | None = None
    exact: bool = True

    def __getitem__(self, time: int) -> Row:
        """Row `time`. One outside the record is the nearest inside, with no gap to the next."""
        time, count = int(time), next(iter(self.columns.values())).shape[-2]
        block, place = divmod(min(max(time - self.start, 0), count - 1), _BLOCK)
        if block not in self._rows:
            self._rows[block] = self._unpack(block)
        nearest = self._rows[block][place]
        if 0 <= time - self.start < count:
            return nearest
        if self.spacing is None:
            return Row(time, nearest.tensors)
        tensors = nearest.tensors | {"dt": torch.zeros_like(nearest.tensors["dt"])}
        return Row(time, tensors, self.spacing._replace(longest=0.0, padded=True))

    def check_precision(self, dtype: torch.dtype) -> None:
        """Refuse times that a model which works in `dtype` could not tell apart."""
        if dtype == torch.float64 or self.spacing is None or not self.spacing.gaps:
            return
        latest, gaps = max(values_of(self.columns["t"].abs().max())), self.spacing.gaps
        if torch.finfo(dtype).eps * latest > gaps[len(gaps) // 2]:
            raise InputError(
                f"The model takes t in {dtype}, which cannot resolve gaps of {gaps[0]:g} at times "
                f"near {latest:g}. Count the times from the first row, or work in float64."
            )

    @cached_property
    def _rows(self) -> dict[int, list[Row]]:
        return {}

    @cached_property
    def _blocks(self) -> dict[str, tuple[Tensor, ...]]:
        return {name: column.split(_BLOCK, -2) for name, column in self.columns.items()}

    def _unpack(self, block: int) -> list[Row]:
        with torch.enable_grad():  # they are kept, whatever the mode of the first to ask
            columns = {name: blocks[block] for name, blocks in self._blocks.items()}
            rows = list(zip(*(column.unbind(-2) for column in columns.values()), strict=True))
        spacings = [self.spacing] * len(rows)
        if self.spacing is not None and self.exact and not is_mapped(columns["dt"]):
            gaps = columns["dt"].detach().reshape(-1, len(rows))
            ends = zip(values_of(gaps.amax(0)), values_of(gaps.amin(0)), strict=True)
            spacings = [self.spacing._replace(longest=a, padded=b == 0) for a, b in ends]
        return [
            Row(self.start + block * _BLOCK + i, dict(zip(columns, row, strict=True)), spacings[i])
            for i, row in enumerate(rows)
        ]


@dataclass(frozen=True)
class Arguments:
    """Which of `NAMES` a function takes. A module may state its own as `row_arguments`.

    Attributes:
        names, required: Those that it takes, and those of them that have no default.
        interval: For an equation, the time that one call covers if it is given no `dt`.
        whole: It wraps another model, so it is called as function(x, row) and passes the `Row` on.
        source: The function that does the work in the end, inside any such wrappers.
        copier: What shields the state from a user's function.
    """

    names: frozenset[str] = frozenset()
    required: frozenset[str] = frozenset()
    interval: float | None = None
    whole: bool = False
    source: Any = field(default=None, compare=False, repr=False)
    copier: Copier | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, function: Any) -> "Arguments":
        """Those that `function` states, or else those in its signature."""
        takes = getattr(function, "row_arguments", None) or cls.named_by(function)
        if takes.whole:
            return takes
        ours = type(function).__module__.startswith("hybrida.")
        return replace(takes, source=function, copier=takes.copier if ours else Copier())

    @classmethod
    def named_by(cls, function: Any) -> "Arguments":
        """Those in the signature of `function`. Its first argument is the state, by any name."""
        try:
            signature = inspect.signature(getattr(function, "forward", function))
        except (TypeError, ValueError):  # built-in functions such as torch.sin have no signature
            return cls()
        found = [each for each in list(signature.parameters.values())[1:] if each.name in NAMES]
        required = (each.name for each in found if each.default is each.empty)
        return cls(frozenset(each.name for each in found), frozenset(required))

    def __or__(self, other: "Arguments") -> "Arguments":
        names, required = self.names | other.names, self.required | other.required
        return replace(self, names=names, required=required)

    def passed_on(self) -> "Arguments":
        """Those of a wrapper around a function with these."""
        return replace(self, whole=True)

    def call(self, function: Callable[..., Tensor], x: Tensor, time: int) -> Tensor:
        """`function` of `x` (..., n) at row `time`."""
        if self.whole:
            return function(x, time)
        row = self.values(x, time) if self.names else {}
        try:
            return function(x, **row) if self.copier is None else self.copier(function, x, **row)
        except RuntimeError as error:
            _explain_dtypes(error, x)
            raise
        except TypeError as error:
            _explain_arguments(error)
            raise

    def values(self, x: Tensor, time: int) -> dict[str, Any]:
        """The arguments for a call on `x` (..., n) at row `time`, which may be a `Row`."""
        given = time.tensors if isinstance(time, Row) else {}
        values: dict[str, Any] = {"time": int(time)} if "time" in self.names else {}
        if not given and not self.required:
            return values
        values |= {k: beside(value, x) for k, value in given.items() if k in self.names}
        if "dt" in values:
            assert isinstance(time, Row) and time.spacing is not None
            dt, spacing = values["dt"], time.spacing
            if spacing.padded and spacing.gaps:  # the model may divide by it; `step` discards these
                dt = dt.masked_fill(dt == 0, spacing.gaps[0])
            values["dt"] = dt.view_as(dt)
            values["dt"].spacing = spacing
        for name in self.required - values.keys():
            if name == "inputs":
                raise InputError(
                    "The model takes an argument named inputs, but none were given. Pass "
                    "inputs=u, of shape (..., T, k)."
                )
            value = given.get("number") if name == "t" else None
            if value is None:
                value = x.new_full((1,), int(time) if name == "t" else 1)
            values[name] = beside(value, x) * (self.interval or 1)
        return values

    def check_gaps(self, spacing: Spacing) -> None:
        """Refuse gaps that dynamics with these arguments cannot cover."""
        if "dt" in self.names or not spacing.gaps:
            return
        remedy = (
            "Give it an argument named dt, which gets each gap; or derive it from hd.ODE; or put "
            "the record on a regular step, with NaN in the rows between."
        )
        spacing.check_even("The dynamics", remedy)
        if self.interval is not None and not spacing.same(spacing.gaps[0], self.interval):
            raise InputError(
                f"The dynamics has a forward of its own that covers {self.interval:g} a call, but "
                f"the times are {spacing.gaps[0]:g} apart. Let forward take dt, and pass it on."
            )


def _explain_arguments(error: TypeError) -> None:
    """Raise a plain error if `error` comes from our call of a model that needs more arguments."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    ours = frame.f_globals.get("__name__", "").startswith(("hybrida.", "torch."))
    if ours and "required" in str(error):
        raise InputError(
            f"{error}. A model takes the state first, and then only arguments named inputs, t, dt "
            "or time. Give any other a default, or fix it with functools.partial."
        ) from error


def _explain_dtypes(error: RuntimeError, x: Tensor) -> None:
    """Raise a plain error if `error` comes from a model whose tensors are not of `x`'s dtype."""
    text = str(error).lower()
    if "double" in text and "float" in text and "type" in text:
        fix = "system.double() and .double() on any tensor that a function closes over"
        if x.dtype != torch.float64:
            fix = "y.double(), or system.float()"
        raise InputError(
            f"The state is {x.dtype}, which is the wider of y and the prior's mean, but the model "
            f"holds tensors of another dtype ({error}). Call {fix}."
            + " Or give y and the prior in float32."
            * (x.dtype == torch.float64)
        ) from error
