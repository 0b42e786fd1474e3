"""Localisation for inverse problems: how much each datum may say about each parameter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.core.geometry import Points
from hybrida.core.parameters import as_tensor

_BLOCK = 2**19
"""How many entries are held at a time."""


def blocks(rows: int, columns: int) -> list[slice]:
    """Cut the rows of a matrix that is too large to form into pieces that are not."""
    size = max(1, _BLOCK // columns)
    return [slice(start, start + size) for start in range(0, rows, size)]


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

    def weights(self, block: slice, like: Tensor) -> Tensor:
        """The weights (parameters, m) of the parameters in `block`."""
        return self._weigh(self._rows[block]).to(like)

    def domains(self, like: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """The distinct rows (domains, m) of the weights, and which (n,) is each parameter's."""
        if self._rows.requires_grad:  # rows that are equal now each need their own gradient
            rows, which = self._rows, torch.arange(len(self._rows))
        else:
            rows, which = self._rows.unique(dim=0, return_inverse=True)
        if len(rows) > most:
            raise InputError(
                f"A local analysis for each of {len(rows)} places needs too much memory; {most} "
                "would fit. Give neighbouring parameters the same place, or use ESMDA."
            )
        return self._weigh(rows).to(like), which.to(like.device)
