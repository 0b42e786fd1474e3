"""The model's run through a window of 4D-Var, as a native loop that all windows of a call share."""

from collections.abc import Callable

from torch import Tensor

from hybrida.core.stepping import NativeSteps, step_columns
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Row
from hybrida.methods.variational.controls import Controls, Model
from hybrida.methods.windowed import Window
from hybrida.numerics.native import CannotCompile
from hybrida.numerics.transforms import transformed


class NativeWindows:
    """Runs `system` with its `controls`, or tells `refused` once why it cannot."""

    def __init__(
        self,
        system: StateSpace,
        controls: Controls,
        auto: bool,
        refused: Callable[[CannotCompile], None],
    ) -> None:
        def step(x: Tensor, row: Row, values: dict[str, Tensor]) -> Tensor:
            x = Model(system, values, controls.shapes).step(x, row)
            return x + row.tensors["error"] if "error" in row.tensors else x

        self.system, self.refused = system, refused
        spacing = system.timeline.spacing if system.timeline else None
        self.steps: NativeSteps | None = NativeSteps(step, spacing, auto)

    def __call__(
        self, model: Model, window: Window, first: Tensor, errors: Tensor | None
    ) -> Tensor | None:
        """The states (..., length, n) from `first` (..., n), each step with one of `errors`."""
        if self.steps is None or window.length < 2 or transformed():
            return None
        leading = first.shape[:-1]
        try:
            if "time" in self.system.dynamics_takes.names:
                raise CannotCompile("the system depends on time through the row's number")
            columns = step_columns(self.system.timeline, window.start, window.length - 1, first)
            if errors is not None:
                columns["error"] = errors.expand(*leading, -1, -1)
            values = {name: x.expand(*leading, -1) for name, x in model.values.items()}
            return self.steps(first, window.start, columns, values)
        except CannotCompile as refusal:
            self.steps = None
            self.refused(refusal)
            return None
