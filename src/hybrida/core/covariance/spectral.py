"""Background covariances from a model's climate, or from a spectrum."""

import math
from typing import Any

import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor
from hybrida.core.covariance.forms import Covariance, Dense, LowRank
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.geometry import Grid
from hybrida.core.parameters import Positive


class Spectral(Covariance):
    """A stationary covariance on a periodic `grid`, given by its spectrum. Costs O(n log n).

    Args:
        power: The eigenvalue of each wave, in the grid's shape and the order of `torch.fft.fftn`;
            or a function that gives them from the wavenumbers' lengths, in cycles per cell. Their
            mean is the variance. Opposite waves share theirs, since the field is real.
        var: If given, `power` is scaled to this variance.
    """

    def __init__(
        self, grid: Grid, power: Any, var: float | None = None, learn: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(grid, Grid) or not all(grid.period):
            raise InputError("A spectrum needs a Ring or a periodic Grid; else use Stationary.")
        self.shape, self._axes = grid.shape, tuple(range(-len(grid.shape), 0))
        if callable(power):
            waves = [torch.fft.fftfreq(size, dtype=torch.float64) for size in self.shape]
            power = power(torch.stack(torch.meshgrid(*waves, indexing="ij")).norm(dim=0))
        power = as_tensor(power, "power")
        if power.shape != self.shape:
            raise InputError(f"power has shape {tuple(power.shape)}, but the grid {self.shape}.")
        if var is not None:
            power = power * (check_positive("var", var) / power.mean())
        self.power = Positive("power", power, learn, zero=True)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def colour(self, white: Tensor) -> Tensor:
        power = self._even_power()
        # The floor only keeps the root's slope finite.
        return self._filter(white, power.clamp_min(torch.finfo(power.dtype).tiny).sqrt())

    def multiply(self, x: Tensor) -> Tensor:
        return self._filter(x, self._even_power())

    def diagonal(self, like: Tensor) -> Tensor:
        return self.power().mean().to(like).expand(self.size)

    def _even_power(self) -> Tensor:
        power = self.power()
        opposite = power.flip(self._axes).roll([1] * len(self._axes), self._axes)
        return ((power + opposite) / 2)[..., : self.shape[-1] // 2 + 1]

    def _filter(self, x: Tensor, gains: Tensor) -> Tensor:
        waves = torch.fft.rfftn(x.unflatten(-1, self.shape), dim=self._axes) * gains.to(x)
        return torch.fft.irfftn(waves, self.shape, self._axes).flatten(self._axes[0])


def climate_covariance(
    states: Any, scale: float = 1.0, *, rank: int | None = None, grid: Grid | None = None
) -> Covariance:
    """`scale` times the covariance of `states` (..., n), such as those of a long free run.

    With fewer states than variables, no matrix (n, n) is formed.

    Args:
        rank: Keep only this many leading patterns.
        grid: Average over all shifts of this periodic grid, which needs far fewer states.
    """
    states = as_tensor(states, "states")
    if states.ndim < 2 or states[..., 0].numel() < 2 or not states.isfinite().all():
        raise InputError("states must be (..., n), with at least two states and no NaN.")
    rows = states.flatten(0, -2)
    rows = (rows - rows.mean(0)) * (check_positive("scale", scale) / (len(rows) - 1)) ** 0.5
    count, n = rows.shape
    if grid is not None:
        if rank is not None or not isinstance(grid, Grid) or grid.size != n:
            raise InputError(f"grid must be a Grid of the states' {n} cells, and excludes rank.")
        axes = tuple(range(1, 1 + len(grid.shape)))
        waves = torch.fft.fftn(rows.unflatten(-1, grid.shape), dim=axes, norm="ortho")
        return Spectral(grid, waves.abs().square().sum(0))
    if rank is not None:
        _, sizes, patterns = torch.linalg.svd(rows, full_matrices=False)
        return LowRank((patterns.mT * sizes)[:, : check_count("rank", rank)])
    return LowRank(rows.mT) if count <= n else Dense(rows.mT @ rows)
