"""A model's steps from row to row as a native loop, for rollouts and for 4D-Var's windows."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybrida.core.timeline import Row, Spacing, Timeline
from hybrida.numerics.native import CannotCompile, Loop, check_possible

Tensors = dict[str, Tensor]


def step_columns(timeline: Timeline | None, start: int, steps: int, x: Tensor) -> Tensors:
    """The tensors of the rows from `start` on, as (..., steps, k) for the states `x` (..., n)."""
    columns = {"number": torch.arange(start, start + steps, device=x.device).unsqueeze(-1)}
    for name, column in timeline.columns.items() if timeline else ():
        assert timeline is not None
        first = start - timeline.start
        if not 0 <= first <= column.shape[-2] - steps:
            raise CannotCompile("it runs past the rows of its record")
        members = (None,) * (x.ndim + 1 - column.ndim)
        columns[name] = column[(..., *members, slice(first, first + steps), slice(None))]
    return {name: column.expand(*x.shape[:-1], -1, -1) for name, column in columns.items()}


class NativeSteps:
    """Runs `step(x, row, fixed)` over many rows. The loop of the first call serves later ones too.

    Args:
        step: It gets a `Row` with one row of each column, and never the row's true number.
        spacing: That of the whole record, if it has times.
        if_faster: As for `Loop`.
    """

    def __init__(
        self,
        step: Callable[[Tensor, Row, Tensors], Tensor],
        spacing: Spacing | None,
        if_faster: bool = False,
    ) -> None:
        self.step, self.spacing, self.if_faster = step, spacing, if_faster
        self._loops: dict[object, Loop] = {}

    def __call__(
        self, x: Tensor, start: int, columns: Tensors, fixed: Tensors | None = None
    ) -> Tensor:
        """The trajectory (..., steps + 1, n) from `x` (..., n) at row `start`.

        `columns` are (..., steps, k) and `fixed` (..., k), with all the leading axes of `x`.
        """
        check_possible(x)
        fixed, key = fixed or {}, (x.ndim, x.dtype, *columns)
        loop = self._loops.get(key) or self._record(x, start, columns, fixed)
        if loop.apart:
            self._loops[key] = loop
        return torch.cat([x.unsqueeze(-2), loop({"x": x}, columns, fixed)[1]["x"]], -2)

    def _record(self, x: Tensor, start: int, columns: Tensors, fixed: Tensors) -> Loop:
        def step(carry: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
            tensors = {name: row.pop(name) for name in columns}
            result = {"x": self.step(carry["x"], Row(start, tensors, self.spacing), row)}
            return result, result

        first, last = ({name: part[..., i, :] for name, part in columns.items()} for i in (0, -1))
        after = step({"x": x}, first | fixed)[0]
        return Loop.checked(
            step,
            ({"x": x}, first),
            after,
            (after, last),
            fixed,
            axes=x.ndim - 1,
            if_faster=self.if_faster,
        )
