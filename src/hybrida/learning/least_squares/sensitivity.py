"""Free simulations under many sets of weights at once, and their derivatives by the weights."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vjp, vmap

from hybrida.core.angles import whole_turns
from hybrida.core.errors import InputError
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Row, Timeline
from hybrida.numerics.matrices import identity
from hybrida.numerics.scan import matrix_recurrence, nonlinear_recurrence

_BLOCK = 2**20
"""The most derivatives that are held at once."""
_COLD, _WARM = 60, 16
"""The most Newton iterations for a path, without and with a nearby one to start from."""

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

    def forward(self, part: str, x: Tensor, columns: Columns) -> Tensor:
        """The system's "step" or "measure" of `x` (..., n), at rows with these `columns`."""
        return getattr(self.system, part)(x, Row(0, columns, self.spacing))

    def _call(self, part: str, weights: Tensor, x: Tensor, columns: Columns) -> Tensor:
        pieces = weights.split([shape.numel() for shape in self.shapes.values()])
        values = {k: v.view(s) for (k, s), v in zip(self.shapes.items(), pieces, strict=True)}
        return functional_call(self, values, (part, x, columns))

    def _each(self, part: str, weights: Tensor, x: Tensor, rows: slice) -> Tensor:
        columns = {name: column[:, rows] for name, column in self.columns.items()}
        try:
            return vmap(partial(self._call, part, columns=columns))(weights, x)
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise InputError(
                "Least squares runs the model through torch.vmap, so it must not branch on values, "
                f"call .item(), draw random numbers or write in place. ({error})"
            ) from error

    def paths(self, weights: Tensor, first: Tensor, nearby: Tensor | None = None) -> Tensor:
        """The paths from the `first` states (S, E, n).

        With `nearby` paths to start from, one that is not soon found is NaN. Without, it is
        stepped through row by row.
        """

        def step(x: Tensor, which: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
            after, back = vjp(partial(self._each, "step", weights[which], rows=slice(-1)), x)
            units = identity(x.shape[-1], x)
            return after, lambda: torch.stack([back(u.expand_as(x))[0] for u in units], -2)

        first = first.unsqueeze(-2)
        rest = first.expand(-1, *self.y.shape[:2], -1) if nearby is None else nearby
        guess = torch.cat([first, rest[..., 1:, :]], -2)
        paths, solved = nonlinear_recurrence(step, guess, _COLD if nearby is None else _WARM)
        paths[~solved] = torch.nan
        if nearby is None and not solved.all():
            states, unsolved = [first[~solved]], weights[~solved]
            while len(states) < self.y.shape[1] and states[-1].isfinite().all((1, 2, 3)).any():
                row = slice(len(states) - 1, len(states))
                states.append(self._each("step", unsolved, states[-1], row))
            paths[~solved, :, : len(states)] = torch.cat(states, -2)
        return paths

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
