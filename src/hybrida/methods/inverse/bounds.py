"""Keeping parameters inside their bounds, by updating a transform of them that has none."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError


class Bounds(nn.Module):
    """Open intervals: a logarithm frees a parameter with one bound, a logit one with two.

    `bounds` is (lower, upper). Each is a number, None for no bound, or a vector (n,) of these.
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, bounds: Sequence[Any]) -> None:
        super().__init__()
        if not hasattr(bounds, "__len__") or isinstance(bounds, str) or len(bounds) != 2:
            raise InputError(
                f"bounds must be (lower, upper), such as (0, None), not {bounds!r}. Each is a "
                "number, None, or a list with an entry for every parameter."
            )
        lower, upper = _limit(bounds[0], -math.inf), _limit(bounds[1], math.inf)
        if max(lower.ndim, upper.ndim) > 1 or len({lower.numel(), upper.numel()} - {1}) > 1:
            raise InputError("The lower and upper bounds must be numbers or vectors of one size.")
        if not (lower < upper).all():
            raise InputError("Every lower bound must be below its upper bound, and none NaN.")
        for name, limit in zip(
            ("lower", "upper"), torch.broadcast_tensors(lower, upper), strict=True
        ):
            self.register_buffer(name, limit.clone())

    def free(self, x: Tensor) -> Tensor:
        """The unbounded form of `x` (..., n), which must lie strictly inside."""
        if self.lower.numel() not in (1, x.shape[-1]):
            raise InputError(
                f"bounds has {self.lower.numel()} entries, but there are {x.shape[-1]} parameters."
            )
        outside = (x <= self.lower.to(x)) | (x >= self.upper.to(x))
        if outside.any():
            *_, member, index = outside.nonzero()[0].tolist()
            raise InputError(
                f"Parameter {index} of member {member} is {x[outside][0]:g}, not strictly inside "
                "its bounds. Draw the prior inside them: log-normal if positive, for example."
            )
        below, above, lower, upper = self._sides(x)
        logit = torch.where(below, x - lower, 1).log() - torch.where(above, upper - x, 1).log()
        return torch.where(below | above, logit, x)

    def confine(self, z: Tensor) -> Tensor:
        """The parameters (..., n) whose unbounded form is `z`."""
        below, above, lower, upper = self._sides(z)
        # Zeroed where unused: an overflow there would put NaN in the gradient.
        gap = torch.where(below ^ above, torch.where(below, z, -z), 0).exp()
        one_sided = torch.where(below, lower + gap, upper - gap)
        x = torch.where(below & above, torch.lerp(lower, upper, z.sigmoid()), one_sided)
        lower, upper = self.lower.detach().to(z), self.upper.detach().to(z)
        inside = x.clamp(lower.nextafter(upper), upper.nextafter(lower))  # against rounding
        return torch.where(below | above, torch.where(x.isinf(), x, inside), z)

    def _sides(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Which parameters are bounded below and above, and by what; 0 where they are not."""
        lower, upper = self.lower.to(like), self.upper.to(like)
        below, above = lower.isfinite(), upper.isfinite()
        return below, above, torch.where(below, lower, 0), torch.where(above, upper, 0)


def _limit(value: Any, absent: float) -> Tensor:
    if isinstance(value, Sequence):
        value = [absent if each is None else each for each in value]
    return as_tensor(absent if value is None else value, "A bound").double()
