"""Heavy-tailed observation errors, which keep a gross error from dragging the analysis along.

Each maps a whitened departure r to the misfit whose half square is its cost, so that the problem
stays one of least squares and every solver applies.
"""

import math

import torch
from torch import Tensor, nn

from hybrida.core.parameters import Positive


class HeavyTail(nn.Module):
    """A density exp(-forward(r)^2 / 2 - log_excess()) / sqrt(2 pi) of whitened errors r."""

    def log_excess(self) -> Tensor:
        """The logarithm of its normalising constant over the normal density's."""
        raise NotImplementedError


class Huber(HeavyTail):
    """Normal up to `threshold` standard deviations, and exponential beyond.

    An outlier's pull is capped, and the observation term stays convex.
    """

    def __init__(self, threshold: Tensor | float = 1.5, learn: bool = False) -> None:
        super().__init__()
        self.threshold = Positive("threshold", threshold, learn)

    def forward(self, r: Tensor) -> Tensor:
        k = self.threshold().to(r)
        tail = (k * (2 * torch.maximum(r.abs(), k) - k)).sqrt()
        return torch.where(r.abs() <= k, r, r.sign() * tail)

    def log_excess(self) -> Tensor:
        k = self.threshold()
        tails = math.sqrt(2 / math.pi) * (-k.square() / 2).exp() / k
        return (torch.erf(k / math.sqrt(2)) + tails).log()


class StudentT(HeavyTail):
    """Student's t with `degrees` of freedom, scaled by the observation error.

    An outlier's pull falls to zero as it grows, at the price of a cost with local minima.
    """

    def __init__(self, degrees: Tensor | float = 4.0, learn: bool = False) -> None:
        super().__init__()
        self.degrees = Positive("degrees", degrees, learn)

    def forward(self, r: Tensor) -> Tensor:
        nu = self.degrees().to(r)
        u = r.square() / nu
        near = u < torch.finfo(r.dtype).eps ** 0.25  # where log(1 + u) / u has no usable slope
        far = u.masked_fill(near, 1)
        ratio = torch.where(near, 1 - u * (1 / 2 - u * (1 / 3 - u / 4)), far.log1p() / far)
        return r * ((1 + 1 / nu) * ratio).sqrt()

    def log_excess(self) -> Tensor:
        nu = self.degrees()
        return (nu / 2).log() / 2 + (nu / 2).lgamma() - ((nu + 1) / 2).lgamma()
