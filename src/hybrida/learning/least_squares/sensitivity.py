"""Free simulations under many sets of weights at once, and their derivatives by the weights."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from hybrida.core.angles import whole_turns
from hybrida.core.errors import InputError
from hybrida.core.stepping import NativeSteps
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Row, Timeline
from hybrida.numerics.native import CannotCompile
from hybrida.numerics.scan import matrix_recurrence

_BLOCK = 2**20
"""The most derivatives that are held at once."""
_FEW_ROWS = 32
"""So few are stepped through faster than their code is generated."""

Columns = dict[str, Tensor]


class Simulator(nn.Module):
    """Runs `system` without noise through episodes `y` (E, T, m), whose first row is `start`.

    Every method takes S sets of `weights` (S, p), which stand in for `parameters`, flat and in
    order. A path is (S, E, T, n).
    """

    def __init__(
        self,
        system: StateSpace,
        parameters: dict[str, Tensor],
        y: Tensor,
        timeline: Timeline | None,
        start: int = 0,
    ) -> None:
        super().__init__()
        if system.needs_row_number:
            raise InputError(
                "Least squares takes all rows at once, so no part of the system may look its rows "
                "up by the int `time`, and its noise cannot vary by row. Use `t` or `inputs`."
            )
        self.system, self.y = system.along(timeline), y
        self.shapes = {f"system.{name}": value.shape for name, value in parameters.items()}
        self.columns, self.spacing = Columns(), None
        if (timeline := self.system.timeline) is not None:
            rows = slice(start - timeline.start, None)
            self.columns = {name: part[:, rows] for name, part in timeline.columns.items()}
            self.spacing = timeline.spacing
        self._native: NativeSteps | None = NativeSteps(self._step, self.spacing)

    def forward(self, part: str, x: Tensor, columns: Columns) -> Tensor:
        """The system's "step" or "measure" of `x` (..., n), at rows with these `columns`."""
        return getattr(self.system, part)(x, Row(0, columns, self.spacing))

    def _call(self, part: str, weights: Tensor, x: Tensor, columns: Columns) -> Tensor:
        pieces = weights.split([shape.numel() for shape in self.shapes.values()])
        values = {k: v.view(s) for (k, s), v in zip(self.shapes.items(), pieces, strict=True)}
        return functional_call(self, values, (part, x, columns))

    def _each(self, part: str, weights: Tensor, x: Tensor, rows: slice) -> Tensor:
        columns = {name: column[:, rows] for name, column in self.columns.items()}
        return _mapped(partial(self._call, part, columns=columns), weights, x)

    def paths(self, weights: Tensor, first: Tensor) -> Tensor:
        """The paths from the `first` states (S, E, n), as generated C if the model allows."""
        steps = self.y.shape[1] - 1
        if self._native is not None and steps > _FEW_ROWS:
            columns = {k: v[:, :-1].expand(len(first), -1, -1, -1) for k, v in self.columns.items()}
            columns = columns or {"number": first.new_zeros(*first.shape[:2], steps, 1)}
            fixed = {"weights": weights[:, None].expand(*first.shape[:2], -1)}
            try:
                return self._native(first, 0, columns, fixed)
            except CannotCompile:
                self._native = None
        states = [first.unsqueeze(-2)]
        for at in range(steps):
            states.append(self._each("step", weights, states[-1], slice(at, at + 1)))
        return torch.cat(states, -2)

    def _step(self, x: Tensor, row: Row, fixed: Columns) -> Tensor:
        """One step of `x` (S, E, n). The native loop records it for a single start."""
        weights, call = fixed["weights"][:, 0], partial(self._call, "step")
        if len(weights) == 1:
            return call(weights[0], x, row.tensors)
        return _mapped(call, weights, x, row.tensors)

    def errors(self, weights: Tensor, paths: Tensor) -> Tensor:
        """The observations less their simulation (S, E, T, m), and zero in the gaps."""
        simulated = self._each("measure", weights, paths, slice(None))
        if simulated.shape[-1] != self.y.shape[-1]:
            raise InputError(
                f"y has {self.y.shape[-1]} columns, but the system observes {simulated.shape[-1]}."
            )
        errors = (self.y - simulated).masked_fill(self.y.isnan(), 0)
        periods = self.system.periods(errors)
        return errors if periods is None else errors - whole_turns(errors, periods)

    def normal_equations(
        self, weights: Tensor, paths: Tensor, errors: Tensor, var: Tensor, root: Tensor
    ) -> tuple[Tensor, Tensor]:
        """J^T J (S, E, p + r, p + r) and J^T e (S, E, p + r) of each episode, in float64.

        J is the derivative of the simulated observations by the weights, and by z in the first
        state x[0] + z `root`, with `root` (r, n). It and the `errors` e are divided by the square
        root of `var` (S, m). The derivatives of the states obey a linear recurrence.
        """
        count, episodes, length, n = paths.shape
        p, size = weights.shape[-1], weights.shape[-1] + len(root)
        scale = ~self.y.isnan() * var.rsqrt()[:, None, None].to(paths)
        gram = paths.new_zeros(count, episodes, size, size, dtype=torch.float64)
        gradient = gram.new_zeros(count, episodes, size)
        carried = nn.functional.pad(root.mT, (p, 0)).expand(count, episodes, n, size)
        block = max(1, _BLOCK // (count * episodes * max(n, errors.shape[-1]) * size))
        for at in range(0, length, block):
            rows = slice(at, min(at + block, length))
            steps, slopes = slice(at, min(rows.stop, length - 1)), carried.unsqueeze(-3)
            if steps.stop > at:
                by_weights, by_state = self._jacobians("step", weights, paths, steps, len(root))
                slopes = torch.cat([slopes, matrix_recurrence(by_state, by_weights, carried)], -3)
                carried = slopes[:, :, -1]
            by_weights, by_state = self._jacobians("measure", weights, paths, rows, len(root))
            whole = (by_state @ slopes[:, :, : rows.stop - at]).add_(by_weights)
            whole = whole.mul_(scale[:, :, rows, :, None]).flatten(2, 3).double()
            gram += whole.mT @ whole
            white = (errors[:, :, rows] * scale[:, :, rows]).flatten(2).double()
            gradient += (white.unsqueeze(-2) @ whole).squeeze(-2)
        return gram, gradient

    def _jacobians(
        self, part: str, weights: Tensor, paths: Tensor, rows: slice, padding: int
    ) -> tuple[Tensor, Tensor]:
        """Those of each row, by the weights (..., k, p + padding) and by the state (..., k, n)."""
        x = paths[:, :, rows]
        columns = {name: part[:, rows].flatten(0, 1) for name, part in self.columns.items()}
        of_rows = vmap(jacrev(partial(self._call, part), (0, 1)), (None, 0, 0))
        both = vmap(of_rows, (0, 0, None))(weights, x.flatten(1, 2), columns)
        by_weights, by_state = (each.unflatten(1, x.shape[1:3]) for each in both)
        return nn.functional.pad(by_weights, (0, padding)), by_state


def _mapped(function: Callable[..., Tensor], *arguments: Tensor | Columns) -> Tensor:
    try:
        return vmap(function)(*arguments)
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise InputError(
            "Least squares runs the model through torch.vmap, so it must not branch on values, "
            f"call .item(), draw random numbers or write in place. ({error})"
        ) from error
