"""Model noise whose size depends on the state."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.covariance.forms import Derived, Whitener, as_covariance
from hybrida.core.errors import InputError
from hybrida.numerics.random import Randomness

_REACH = 3.0
"""Standard deviations from the mean, past which the noise stops changing."""


class StateDependent(Derived):
    """Draws from `base`, each entry scaled by exp(a z + b z^2), with a and b learned from zero.

    z is that entry of the forecast state, standardised by `mean` and `std` (numbers, or (n,)).
    Only draws see the state, so this serves ensemble and particle filters. A method that needs
    the covariance itself gets `base`, which is the noise at the mean state.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, base: Any, mean: Any = 0.0, std: Any = 1.0) -> None:
        super().__init__()
        self.base = as_covariance(base, "base")
        if self.base.varies:
            raise InputError("State-dependent noise needs a base that is the same at every row.")
        self.register_buffer("mean", as_tensor(mean, "mean").clone())
        self.register_buffer("std", as_tensor(std, "std").clone())
        if not (self.std > 0).all():
            raise InputError("std must be positive.")
        self.weight = nn.Parameter(torch.zeros(2))

    def factor(self, x: Tensor) -> Tensor:
        """The noise's standard deviation (..., n) at the states `x`, over that of `base`."""
        z = ((x - self.mean.to(x)) / self.std.to(x)).clamp(-_REACH, _REACH)
        slope, curvature = self.weight.to(x)
        return (z * torch.addcmul(slope, curvature, z)).exp()

    def sample(self, like: Tensor, generator: Randomness = None) -> Tensor:
        return self.factor(like) * self.base.sample(like, generator)

    def colour(self, white: Tensor) -> Tensor:
        return self.base.colour(white)

    def diagonal(self, like: Tensor) -> Tensor:
        return self.base.diagonal(like)

    def multiply(self, x: Tensor) -> Tensor:
        return self.base.multiply(x)

    def whitener(self, present: Tensor, like: Tensor) -> Whitener:
        return self.base.whitener(present, like)

    def _scale(self, factor: float) -> None:
        self.base._scale(factor)
