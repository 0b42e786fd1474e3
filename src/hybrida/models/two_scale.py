"""Lorenz's model of slow waves coupled to fast ones."""

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import check_count
from hybrida.core.geometry import Points
from hybrida.core.parameters import hold_physical


class TwoScaleLorenz96(ODE):
    """A ring of `slow` variables X, each coupled to `fast` neighbours Y on a second ring.

        dX[k]/dt = (X[k+1] - X[k-2]) X[k-1] - X[k] + forcing - (h c / b) (the sum of its Y)
        dY[j]/dt = c b (Y[j-1] - Y[j+2]) Y[j+1] - c Y[j] + (h c / b) (its X)

    h is the `coupling`, b the `amplitude_ratio` and c the `speed_ratio`. The state
    (..., slow + slow * fast) holds all of X and then all of Y.
    """

    forcing: Tensor
    coupling: Tensor
    amplitude_ratio: Tensor
    speed_ratio: Tensor

    def __init__(
        self,
        slow: int = 36,
        fast: int = 10,
        forcing: Tensor | float = 10.0,
        dt: float = 0.005,
        steps: int = 1,
        *,
        coupling: Tensor | float = 1.0,
        amplitude_ratio: Tensor | float = 10.0,
        speed_ratio: Tensor | float = 10.0,
        integrator: str = "rk4",
    ) -> None:
        slow, fast = check_count("slow", slow, least=4), check_count("fast", fast)
        super().__init__(slow * (1 + fast), dt, steps, integrator)
        self.slow, self.fast = slow, fast
        ratios = {"amplitude_ratio": amplitude_ratio, "speed_ratio": speed_ratio}
        hold_physical(self, forcing=forcing, coupling=coupling, **ratios)

    def tendency(self, x: Tensor) -> Tensor:
        slow, fast = x.split([self.slow, self.slow * self.fast], dim=-1)
        b, c, sectors = self.amplitude_ratio, self.speed_ratio, (self.slow, self.fast)
        exchange = self.coupling * c / b
        large = (slow.roll(-1, -1) - slow.roll(2, -1)) * slow.roll(1, -1) - slow + self.forcing
        small = c * (b * (fast.roll(1, -1) - fast.roll(-2, -1)) * fast.roll(-1, -1) - fast)
        large = large - exchange * fast.unflatten(-1, sectors).sum(-1)
        small = small.unflatten(-1, sectors) + (exchange * slow).unsqueeze(-1)
        return torch.cat([large, small.flatten(-2)], dim=-1).to(x.dtype)

    def geometry(self) -> Points:
        """The slow variables one unit apart on a ring, each amid its own fast ones."""
        slow = torch.arange(self.slow, dtype=torch.float64)
        fast = (torch.arange(self.slow * self.fast, dtype=torch.float64) + 0.5) / self.fast - 0.5
        return Points(torch.cat([slow, fast % self.slow]), period=[self.slow])
