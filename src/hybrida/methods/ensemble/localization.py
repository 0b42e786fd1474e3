"""Localisation: damping the sample correlations between distant places."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.parameters import Positive
from hybrida.methods.method import Run


class Tapers(NamedTuple):
    """Weights on the covariances of state with observations (n, m), and among these (m, m)."""

    cross: Tensor
    observed: Tensor


class GaspariCohn(nn.Module):
    """The fifth-order taper of Gaspari and Cohn: 1 at no distance, 0 from 2 * `half_width` on."""

    def __init__(self, half_width: Tensor | float, learn: bool = False) -> None:
        super().__init__()
        self.half_width = Positive("half_width", half_width, learn)

    def forward(self, distance: Tensor) -> Tensor:
        r = distance / self.half_width().to(distance)
        near, far = r.clamp(max=1), r.clamp(1, 2)
        inner = 1 + near.square() * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
        outer = (2 - far) ** 4 * (2 * far.square() + 4 * far - 1) / (24 * far)
        return torch.where(r <= 1, inner, outer)


def tapers(localization: nn.Module, run: Run, time: int) -> Tapers:
    """The weights that `localization` gives the covariances at row `time`."""
    system, like = run.system, run.prior_mean

    def compute() -> Tapers:
        places = system.obs_locations(like, time)
        assert system.geometry is not None  # obs_locations has checked
        distances = system.geometry.distances(b=places), system.geometry.distances(places, places)
        return Tapers(*(localization(distance).to(like) for distance in distances))

    return run.once("tapers", compute) if system.is_autonomous else compute()
