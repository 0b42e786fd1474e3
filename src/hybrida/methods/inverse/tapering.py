"""Localisation for inverse problems: how much each datum may say about each parameter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError
from hybrida.core.geometry import Points

_BLOCK = 2**19
"""How many entries are held at a time."""


def blocks(rows: int, columns: int) -> list[slice]:
    """Cut the rows of a matrix that is too large to form into pieces that are not."""
    size = max(1, _BLOCK // columns)
    return [slice(start, start + size) for start in range(0, rows, size)]


class Taper:
    """Weights (n, m) that are worked out a few parameters at a time.

    `localization` is that matrix, or a function of the distance from the parameters' `geometry`
    to the data's `locations` (m, d), which stays at zero once it gets there.
    """

    def __init__(
        self,
        localization: Callable[[Tensor], Tensor] | Tensor,
        geometry: Points | None,
        locations: Any,
        n: int,
        m: int,
    ) -> None:
        self._geometry: Points | None
        if isinstance(localization, Tensor):
            if localization.shape != (n, m):
                raise InputError(
                    f"localization has shape {tuple(localization.shape)}, but needs a weight for "
                    f"each parameter and datum, ({n}, {m})."
                )
            self._rows, self._geometry = localization, None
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
        self._rows, self._geometry = geometry.coordinates, geometry
        self._places, self._taper = places, localization

    def near(self, block: slice, like: Tensor) -> tuple[Tensor | slice, Tensor]:
        """The k data within reach of the parameters in `block`, and the weights (parameters, k)."""
        rows = self._rows[block]
        data: Tensor | slice = slice(None)
        if self._geometry is not None:
            radius = self._geometry.distance(rows, rows[0]).max()
            least = (self._geometry.distance(self._places, rows[0]) - radius).clamp_min(0)
            data = self._taper(least).nonzero().squeeze(-1)
        return data, self._weights(rows, data).to(like)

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
        return self._weights(rows, slice(None)).to(like), which.to(like.device)

    def _weights(self, rows: Tensor, data: Tensor | slice) -> Tensor:
        if self._geometry is None:
            return rows
        return self._taper(self._geometry.distances(rows, self._places[data]))
