"""Localisation for inverse problems: how much each datum may say about each parameter."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.core.geometry import Points
from hybrida.core.parameters import as_tensor

_BLOCK = 2**19
"""How many weights are held at a time."""


class Taper:
    """Weights (n, m) that are worked out a few parameters at a time.

    `localization` is that matrix, or a function of the distance from the parameters' `geometry`
    to the data's `locations` (m, d).
    """

    def __init__(
        self,
        localization: Callable[[Tensor], Tensor] | Tensor,
        geometry: Points | None,
        locations: Any,
        n: int,
        m: int,
    ) -> None:
        self.n, self.m = n, m
        if isinstance(localization, Tensor):
            if localization.shape != (n, m):
                raise InputError(
                    f"localization has shape {tuple(localization.shape)}, but needs a weight for "
                    f"each parameter and datum, ({n}, {m})."
                )
            self._rows, self._weigh = localization, lambda rows: rows
            return
        if not isinstance(geometry, Points) or locations is None:
            raise InputError(
                "Localisation needs to know where things sit: call the method with geometry=, "
                "such as hd.Grid(shape), and locations=, the places (m, d) of the data."
            )
        places = as_tensor(locations, "locations").to(geometry.coordinates)
        places = places.unsqueeze(-1) if places.ndim == 1 else places
        if geometry.size != n:
            raise InputError(f"geometry has {geometry.size} places, but there are {n} parameters.")
        if places.shape != (m, len(geometry.period)) or not places.isfinite().all():
            raise InputError(
                f"locations must be finite, of shape ({m}, {len(geometry.period)}): a place for "
                f"each datum. It has shape {tuple(places.shape)}."
            )
        # A well gives many data at one place, whose weight is worked out once.
        places, which = places.unique(dim=0, return_inverse=True)
        self._rows = geometry.coordinates
        self._weigh = lambda rows: localization(geometry.distances(rows, places))[:, which]

    def blocks(self, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Consecutive parameters, and their weights (parameters, m)."""
        size = max(1, _BLOCK // self.m)
        for start in range(0, self.n, size):
            block = slice(start, start + size)
            yield block, self._weigh(self._rows[block]).to(like)

    def domains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The distinct rows (domains, m) of the weights, and which (n,) is each parameter's."""
        if self._rows.requires_grad:  # rows that are equal now each need their own gradient
            rows, which = self._rows, torch.arange(self.n)
        else:
            rows, which = self._rows.unique(dim=0, return_inverse=True)
        return self._weigh(rows).to(like), which.to(like.device)
