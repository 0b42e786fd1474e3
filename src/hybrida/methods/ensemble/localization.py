"""Localisation: damping the sample correlations that a small ensemble cannot be trusted with."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_positive
from hybrida.core.geometry import Points
from hybrida.core.parameters import Positive

Taper = Callable[[Tensor], Tensor]
"""Maps distances to weights. An attribute `reach` says from where on they are all zero."""


class GaspariCohn(nn.Module):
    """The fifth-order taper of Gaspari and Cohn: 1 at no distance, 0 from 2 * `half_width` on."""

    def __init__(self, half_width: Tensor | float, learn: bool = False) -> None:
        super().__init__()
        self.half_width = Positive("half_width", half_width, learn)

    @property
    def reach(self) -> float:
        """The distance beyond which the weight is zero."""
        return 2 * float(self.half_width().detach())

    def forward(self, distance: Tensor) -> Tensor:
        r = distance / self.half_width().to(distance)
        near, far = r.clamp(max=1), r.clamp(1, 2)
        inner = 1 + near.square() * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
        outer = (2 - far) ** 4 * (2 * far.square() + 4 * far - 1) / (24 * far)
        return torch.where(r <= 1, inner, outer)


class DistanceCutoff(nn.Module):
    """Use the observations within `radius` at full weight, and no others.

    A step is no correlation function, so it always acts through a local analysis.
    """

    def __init__(self, radius: float) -> None:
        super().__init__()
        self.reach = check_positive("radius", radius)

    def forward(self, distance: Tensor) -> Tensor:
        return (distance <= self.reach).to(distance)


class CorrelationCutoff(nn.Module):
    """Update each variable from the observations whose correlation with it passes `threshold`.

    It acts through a local analysis, needs no geometry, and compares all n m pairs. With a `taper`
    of distance it compares only those within its reach. Spurious correlations have a standard
    deviation of members^(-1/2), and two or three times that is a usual threshold.
    """

    def __init__(self, threshold: float, taper: Taper | None = None) -> None:
        super().__init__()
        if not 0 <= threshold < 1:
            raise InputError(f"threshold is a correlation, from 0 to below 1, not {threshold!r}.")
        self.threshold = threshold
        self.taper = taper


Localization = Taper | CorrelationCutoff


def check_localization(localization: Localization | None) -> Localization | None:
    """`localization`, unless it is something else, such as a bare half-width."""
    if localization is not None and not callable(localization):
        raise InputError(f"localization must be a taper: write GaspariCohn({localization}).")
    return localization


class Tapers(NamedTuple):
    """Weights on the covariances of state with observations (n, m), and among these (m, m)."""

    cross: Tensor
    observed: Tensor

    @classmethod
    def of(cls, taper: Taper, geometry: Points, places: Tensor) -> "Tapers":
        """The weights that `taper` gives to observations at `places` (m, d)."""
        return cls(taper(geometry.distances(b=places)), taper(geometry.distances(places, places)))

    def for_columns(self, columns: int) -> Tensor:
        """`cross` (columns, m), for an ensemble that holds several states side by side."""
        copies = columns // len(self.cross)
        return self.cross if copies == 1 else self.cross.repeat(copies, 1)
