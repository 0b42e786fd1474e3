"""Where a field of a model's file is sea, by the masks that the user names or CF marks."""

import re
from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.names import some
from hybrida.data.options import listed
from hybrida.offline.members import fixed_dims, fixed_values

_USUAL_NAME = re.compile(r"mask|^(land|sea|wet|lsm)$", re.IGNORECASE)


class Masks:
    """The masks among `known` variables. `sea` and `land` name those that are non-zero there.

    Each is a name, a list, or a mapping from fields to names; False says that there is none.
    """

    def __init__(self, known: Mapping[str, netCDF4.Variable], sea: Any, land: Any) -> None:
        self._known, self._given = known, {"sea": sea, "land": land}
        self._unsettled = sea is None and land is None
        if self._unsettled:
            self._given = {side: self._marked(side) for side in self._given}
        self.names = {name for name in known if _USUAL_NAME.search(name)}
        for side, given in self._given.items():
            mapping = given if isinstance(given, Mapping) else {}
            named = list(mapping.values()) or listed(given)
            if given is True or (unknown := [n for n in (*mapping, *named) if n not in known]):
                wrong = given if given is True else unknown[0]
                raise InputError(f"{side}= names {wrong!r}, but there are only {some(known)}.")
            self.names |= set(named)
        self._used: set[str] = set()

    def sea(self, name: str, missing: xr.Variable, horizontal: tuple[str, ...]) -> np.ndarray:
        """Where no mask puts the field `name` on land, in the shape of where it is `missing`."""
        wet = xr.Variable((), True)
        for side, given in self._given.items():
            for mask in listed(given.get(name) if isinstance(given, Mapping) else given):
                if (found := self._fitted(mask, side, missing, horizontal)) is not None:
                    wet = wet & found
                    self._used.add(mask)
        if self._unsettled and not wet.ndim:
            self._refuse_doubtful(missing, horizontal)
        return wet.set_dims(missing.sizes).values

    def check_used(self) -> None:
        """Refuse masks that the user named and that fitted no field."""
        named = [n for g in self._given.values() if not isinstance(g, Mapping) for n in listed(g)]
        if not self._unsettled and (idle := [name for name in named if name not in self._used]):
            raise InputError(f"The mask {some(idle)} has the dimensions of none of the fields.")

    def _marked(self, side: str) -> list[str]:
        wanted = f"{side}_binary_mask"
        return [n for n, v in self._known.items() if v.__dict__.get("standard_name") == wanted]

    def _fitted(
        self, mask: str, side: str, field: xr.Variable, horizontal: tuple[str, ...]
    ) -> xr.Variable | None:
        """Where `mask` says sea, at any of the levels that `field` lacks. None on another grid."""
        dims = fixed_dims(self._known[mask])
        if not set(horizontal) <= set(dims):
            return None
        marked = np.nan_to_num(fixed_values(self._known[mask])) != 0
        wet = xr.Variable(dims, marked if side == "sea" else ~marked)
        if any(field.sizes.get(dim, size) != size for dim, size in wet.sizes.items()):
            raise InputError(f"The mask {mask!r} is {dict(wet.sizes)}, not {dict(field.sizes)}.")
        return wet.any([dim for dim in dims if dim not in field.dims])

    def _refuse_doubtful(self, missing: xr.Variable, horizontal: tuple[str, ...]) -> None:
        """Models disagree on whether 1 is land, so a mask that would matter has to be named."""
        doubtful = []
        for mask in sorted(self.names):
            if (marked := self._fitted(mask, "sea", missing, horizontal)) is not None:
                if (missing | marked).all() or (missing | ~marked).all():
                    return  # one of its sides has no values anyway
                doubtful.append(mask)
        if doubtful:
            raise InputError(
                f"{some(doubtful)} looks like a mask. Set sea={doubtful[0]} if it is zero on land, "
                f"land={doubtful[0]} if it is zero at sea, or sea=false to ignore it."
            )
