"""Covariances that fall off with distance: on any points, or by FFT on a grid."""

import math
from typing import Any

import torch
from torch import Tensor

from hybrida.core.covariance.forms import Covariance
from hybrida.core.errors import InputError, check_choice
from hybrida.core.geometry import Grid, Points
from hybrida.core.parameters import Positive, hold
from hybrida.numerics.matrices import symmetric_root

CORRELATIONS = {
    "gaussian": lambda r: torch.exp(-r.square()),
    "exponential": lambda r: torch.exp(-r),
    "matern32": lambda r: (1 + r) * torch.exp(-r),
    "matern52": lambda r: (1 + r + r.square() / 3) * torch.exp(-r),
}
"""Correlation as a function of r, the distance over the length."""


class _Correlated(Covariance):
    angle: Tensor | None

    def __init__(
        self,
        geometry: Points,
        length: Any,
        var: Any = 1.0,
        kind: str = "gaussian",
        learn: bool = False,
        *,
        angle: Any = None,
    ) -> None:
        super().__init__()
        self.geometry = geometry
        self.kind = check_choice("kind", kind, CORRELATIONS)
        self.length = Positive("length", length, learn)
        self.var = Positive("var", var, learn)
        axes = len(geometry.period)
        if self.length().shape not in [(), (axes,)]:
            raise InputError(f"length must be a number, or one for each of the {axes} axes.")
        if self.var().shape not in [(), (geometry.size,)]:
            raise InputError(f"var must be a number, or one for each of {geometry.size} variables.")
        if angle is None:
            self.angle = None
            return
        hold(self, "angle", angle, learn)
        if axes < 2 or self.angle is None or self.angle.ndim or not self.angle.isfinite():
            raise InputError("angle must be one finite number, on a geometry of two or more axes.")

    @property
    def size(self) -> int:
        return self.geometry.size

    def diagonal(self, like: Tensor) -> Tensor:
        return self.var().to(like).expand(self.size)

    def _correlation(self, offsets: Tensor) -> Tensor:
        if self.angle is not None:
            a, b, *others = offsets.unbind(-1)
            cos, sin = self.angle.cos(), self.angle.sin()
            offsets = torch.stack([cos * a + sin * b, cos * b - sin * a, *others], dim=-1)
        r = torch.linalg.vector_norm(offsets / self.length(), dim=-1)
        return CORRELATIONS[self.kind](r)


class Kernel(_Correlated):
    """A dense covariance, `var` times a correlation of the distance between any points.

    `length` is one number or one for each axis; `var` is one number or (n,). `kind` is gaussian,
    exp(-(d / length)^2), exponential, matern32 or matern52. Along a periodic axis the distance is
    the chord, which keeps the matrix positive at every length. `angle`, in radians, turns the
    directions of the first two lengths, from the first axis towards the second.
    """

    def dense(self, like: Tensor) -> Tensor:
        if self.angle is not None and any(self.geometry.period[:2]):
            raise InputError("Chords cannot be turned: use Stationary for an angle on a torus.")
        places = self.geometry.coordinates.double()
        axes = (places.unsqueeze(-2) - places).unbind(-1)
        chords = [
            offset if period is None else period / math.pi * torch.sin(math.pi * offset / period)
            for offset, period in zip(axes, self.geometry.period, strict=True)
        ]
        std = self.diagonal(places).sqrt()
        return (self._correlation(torch.stack(chords, -1)) * std * std.unsqueeze(-1)).to(like)

    def colour(self, white: Tensor) -> Tensor:
        return white @ symmetric_root(self.dense(white.new_zeros(1).double())).to(white)


class Stationary(_Correlated):
    """The covariance of `Kernel` on a `Grid`, applied by FFT in O(n log n).

    Distances run along the grid. An open axis is doubled, so that its ends do not meet. Where the
    length nears the domain's size no such field exists; the negative part of the spectrum is then
    dropped, and the variance restored.
    """

    def __init__(
        self,
        geometry: Grid,
        length: Any,
        var: Any = 1.0,
        kind: str = "gaussian",
        learn: bool = False,
        *,
        angle: Any = None,
    ) -> None:
        if not isinstance(geometry, Grid):
            raise InputError("Stationary needs a Grid or a Ring; use Kernel for scattered points.")
        super().__init__(geometry, length, var, kind, learn, angle=angle)
        self.shape = geometry.shape
        sizes = zip(geometry.shape, geometry.period, strict=True)
        self.torus = tuple(size if period else 2 * size for size, period in sizes)

    def rank(self, n: int) -> int:
        return math.prod(self.torus)

    def spectrum(self) -> Tensor:
        """The eigenvalues of the correlation on the torus, laid out as by `torch.fft.rfftn`."""
        places = self.geometry.coordinates.double()
        axes = [torch.fft.fftfreq(size, 1 / size, dtype=places.dtype) for size in self.torus]
        offsets = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1).to(places)
        # Not clamped to zero, where the square root has no gradient.
        values = torch.fft.fftn(self._correlation(offsets)).real.clamp_min(1e-30)
        return (values / values.mean())[..., : self.torus[-1] // 2 + 1]

    def colour(self, white: Tensor) -> Tensor:
        field = self._filter(white.unflatten(-1, self.torus), self.spectrum().sqrt())
        return field * self.diagonal(white).sqrt()

    def multiply(self, x: Tensor) -> Tensor:
        std = self.diagonal(x).sqrt()
        return self._filter((x * std).unflatten(-1, self.shape), self.spectrum()) * std

    def dense(self, like: Tensor) -> Tensor:
        return self.multiply(torch.eye(self.size, dtype=like.dtype, device=like.device))

    def _filter(self, field: Tensor, gains: Tensor) -> Tensor:
        axes = tuple(range(-len(self.torus), 0))
        waves = torch.fft.rfftn(field, self.torus, axes) * gains.to(field)
        inside = (..., *(slice(size) for size in self.shape))
        return torch.fft.irfftn(waves, self.torus, axes)[inside].flatten(axes[0])
