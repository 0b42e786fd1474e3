"""Several files of one dataset: a stretch of time, a variable or an episode in each."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.cf import conventions as cf
from hybrida.data.cf.packing import masked
from hybrida.data.cf.samples import unragged
from hybrida.data.files import naming
from hybrida.data.names import some
from hybrida.data.options import ReadOptions
from hybrida.data.spacing import require_memory


def join(
    parts: Mapping[str, xr.Dataset], options: ReadOptions, episodes: Sequence[str]
) -> xr.Dataset:
    """The `decoded` datasets, by file, along time. With `episodes`, `file` gives each one's."""
    size = sum(variable.size for part in parts.values() for variable in part.data_vars.values())
    require_memory(size, f"The {len(parts)} files hold {size:,} values.", "Take fewer of them.")
    groups: dict[frozenset, dict[str, xr.Dataset]] = defaultdict(dict)
    for index, (name, part) in enumerate(parts.items()):
        with naming(name):
            part, time = _along_time(part, options)
        if episodes:
            part = part.assign_coords(file=(time, np.repeat(episodes[index], part.sizes[time])))
        groups[frozenset(n for n, v in part.data_vars.items() if time in v.dims)][name] = part
    series = [_one_after_another(group, time) for group in groups.values()]
    if len(series) == 1:
        return series[0]
    try:
        series = [each.sortby(time) for each in series]
        xr.align(*series, join="exact", exclude=[time])
        return xr.merge(series, join="outer", compat="no_conflicts", combine_attrs="override")
    except (ValueError, KeyError):
        found = [
            f"{next(iter(group))} has {some(sorted(names))}" for names, group in groups.items()
        ]
        raise InputError(f"{some(found)}, and their times or places do not match.") from None


def _along_time(dataset: xr.Dataset, options: ReadOptions) -> tuple[xr.Dataset, str]:
    """`dataset` free of its own file's packing, and its dimension of time."""
    dataset = unragged(dataset)
    dataset = dataset.assign({name: masked(each) for name, each in dataset.data_vars.items()})
    return dataset, str(dataset[cf.find_time(dataset, options)].dims[-1])


def _one_after_another(parts: Mapping[str, xr.Dataset], time: str) -> xr.Dataset:
    (title, first), aligned = next(iter(parts.items())), []
    for name, part in parts.items():
        for key in [*first.variables.keys() & part.variables.keys()]:
            ours, theirs = first.variables[key], part.variables[key]
            units = [each.attrs.get("units") for each in (ours, theirs)]
            if all(units) and units[0] != units[1]:
                raise InputError(f"{key!r} is in {units[0]} in {title}, but {units[1]} in {name}.")
            if (
                key in first.coords
                and ours.ndim
                and time not in ours.dims
                and not _same(ours, theirs)
            ):
                raise InputError(f"{key!r} of {name} differs from that of {title}. Use one grid.")
        aligned.append(part.drop_vars([n for n in part.coords if n not in first.coords]))
    try:
        return xr.concat(aligned, time, "minimal", "minimal", "override", join="override")
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"The files do not join along {time!r}: {error}") from None


def _same(ours: xr.Variable, theirs: xr.Variable) -> bool:
    if ours.shape == theirs.shape and ours.dtype.kind == "f" and theirs.dtype.kind in "iuf":
        return np.allclose(ours.values, theirs.values, rtol=1e-6, atol=0, equal_nan=True)
    return ours.equals(theirs)
