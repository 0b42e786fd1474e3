"""Lay arrays out as a dataset on a record's own coordinates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.grid import Grid
from hybrida.data.timeaxis import TimeAxis
from hybrida.data.transform import LEVEL, as_float64

_MEANINGS = {
    "_std": "standard deviation of {}",
    "_forecast": "one-step forecast of {}",
    "_low": f"lower end of the {LEVEL:.0%} interval of {{}}",
    "_high": f"upper end of the {LEVEL:.0%} interval of {{}}",
}


@dataclass(frozen=True)
class Arrangement:
    """Variables on a `grid`, after leading axes of `sizes`, the first of which counts rows.

    Attributes:
        attrs: The attributes of each variable, by name and in order.
        unbounded: The variables that get no `_low` and `_high`.
    """

    attrs: Mapping[str, Mapping[str, Any]]
    grid: Grid
    sizes: Mapping[str, int]
    unbounded: Collection[str] = ()

    def variable(self, array: np.ndarray, attrs: Mapping[str, Any]) -> xr.Variable:
        """One variable (..., cells), in the source's order of cells and dimensions."""
        cells = self.grid.cells
        variable = xr.Variable((*self.sizes, *cells.dims), array[..., cells.values], dict(attrs))
        if len(self.sizes) > 1:
            return variable
        dims = [*cells.dims]
        dims.insert(self.grid.time_position, *self.sizes)
        return variable.transpose(*dims)

    def dataset(self, arrays: Mapping[str, Any], coords: Mapping[str, xr.Variable]) -> xr.Dataset:
        """For each suffix and array (..., m), a variable `name + suffix`."""
        coords = {**{str(k): c.variable for k, c in self.grid.cells.coords.items()}, **coords}
        shape = (*self.sizes.values(), len(self.attrs) * int(np.prod(self.grid.shape)))
        variables: dict[str, xr.Variable] = {}
        for suffix, array in arrays.items():
            if (array := as_float64(array)).shape != shape:
                raise InputError(f"Expected an array of shape {shape}, not {array.shape}.")
            for name, part in zip(self.attrs, np.split(array, len(self.attrs), -1), strict=True):
                if suffix in ("_low", "_high") and name in self.unbounded:
                    continue
                if name + suffix in {*variables, *coords, *self.sizes}:
                    raise InputError(
                        f"Two outputs would be called {name + suffix!r}. Rename that column, or "
                        "leave it out of data.variables."
                    )
                variables[name + suffix] = self.variable(part, self._describe(name, suffix))
        dataset = xr.Dataset(variables, coords)
        dataset.encoding["unlimited_dims"] = {next(iter(self.sizes))}
        return dataset

    def _describe(self, name: str, suffix: str) -> Mapping[str, Any]:
        attrs = self.attrs[name]
        if not suffix:
            return attrs
        # A spread or a forecast shares the unit and the map, but is another quantity.
        kept = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
        meaning = _MEANINGS.get(suffix, "{}" + suffix.replace("{", "(").replace("}", ")"))
        return kept | {"long_name": meaning.format(attrs.get("long_name", name))}


def row_coordinates(axis: TimeAxis, dim: str, name: str) -> dict[str, xr.Variable]:
    """The times of `axis`, called `name`, and its episodes, along `dim`."""
    coords = {name: xr.Variable(dim, axis.stamps, axis.attrs)}
    if axis.labels is not None:
        coords[axis.episode_name] = xr.Variable(dim, axis.labels, {"long_name": "episode"})
    return coords
