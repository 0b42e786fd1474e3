"""A prior that is learned from where the episodes of a record begin."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Diagonal
from hybrida.core.errors import InputError
from hybrida.core.parameters import as_tensor
from hybrida.core.system import Gaussian


class LearnedPrior(Gaussian):
    """A normal prior whose mean and variances are trained, as many episodes allow.

    Args:
        mean, std: The first guess: (n,), and a number or (n,). The mean is learned in units of
            `std`, so that it shares a learning rate with a surrogate.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, mean: Any, std: Any) -> None:
        nn.Module.__init__(self)  # the mean is worked out, not held
        mean = mean if isinstance(mean, Tensor) else torch.as_tensor(mean) * 1.0
        std = as_tensor(std, "std").to(mean)
        if mean.ndim != 1 or std.shape not in [(), mean.shape] or not mean.isfinite().all():
            raise InputError("mean must be finite, of shape (n,); and std a number or (n,).")
        self.register_buffer("centre", mean.detach().clone())
        self.register_buffer("scale", std.detach().expand_as(mean).clone())
        self.shift = nn.Parameter(torch.zeros_like(mean))
        self.cov = Diagonal(self.scale.square(), learn=True)

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        return torch.addcmul(self.centre, self.shift, self.scale)
