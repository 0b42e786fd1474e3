"""Two water tanks, one above the other."""

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.parameters import hold_physical


class CascadedTanks(ODE):
    """A pump fills an upper tank, which drains into a lower one. Both can overflow.

        d upper / dt = pump u - outflow(upper, drain[1], leak[1])
        d lower / dt = inflow * outflow(upper, ...) - outflow(lower - offset, drain[0], leak[0])
        outflow(h, drain, leak) = drain sqrt(h) + leak h

    The root is Torricelli's law. What would raise a level above `rim` runs over, and of the upper
    tank's overflow the lower one gains `spill` times as much. The state (..., 2) is the lower level
    as its sensor reads it, which is `offset` when empty, and then the upper level. The one input is
    the pump's voltage. The defaults are rough guesses for the rig of Schoukens and Noel ("Three
    Benchmarks Addressing Open Challenges in Nonlinear System Identification"). The units are
    volts and seconds.
    """

    pump: Tensor
    drain: Tensor
    leak: Tensor
    inflow: Tensor
    spill: Tensor
    offset: Tensor

    def __init__(
        self,
        dt: float = 4.0,
        steps: int = 1,
        *,
        integrator: str = "midpoint",
        pump: Tensor | float = 0.04,
        drain: Tensor | tuple[float, float] = (0.04, 0.04),
        leak: Tensor | tuple[float, float] = (0.002, 0.002),
        inflow: Tensor | float = 1.0,
        spill: Tensor | float = 0.5,
        offset: Tensor | float = 1.0,
        rim: float = 10.0,
    ) -> None:
        super().__init__(2, dt, steps, integrator)
        self.rim = rim
        hold_physical(
            self, pump=pump, drain=drain, leak=leak, inflow=inflow, spill=spill, offset=offset
        )

    def tendency(self, x: Tensor, inputs: Tensor) -> Tensor:  # type: ignore[override]
        """The rates (..., 2) at which the levels change, before any overflow."""
        depth = x.clamp(max=self.rim) - torch.stack([self.offset, 0 * self.offset]).to(x)
        # The root is rounded off near empty, where its slope would be infinite.
        root = depth * (depth.square() + 1e-2).pow(-0.25)
        lower, upper = (self.drain.to(x) * root + self.leak.to(x) * depth).split(1, -1)
        return torch.cat([self.inflow.to(x) * upper - lower, self.pump.to(x) * inputs - upper], -1)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        lower, upper = super().advance(x, **row).split(1, -1)
        lower = lower + self.spill.to(x) * (upper - self.rim).relu()
        return torch.cat([lower, upper], -1).clamp(max=self.rim)
