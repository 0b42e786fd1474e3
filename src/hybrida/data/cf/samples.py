"""Datasets whose values each have a time and a place of their own, as one list of samples.

These are CF's discrete sampling geometries: points, and the series, tracks and profiles of
several features, in ragged or in padded arrays.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.cf import conventions as cf
from hybrida.data.cf.packing import masked
from hybrida.data.names import AXES, is_vertical, role_of, without
from hybrida.data.options import ReadOptions, listed
from hybrida.data.spacing import require_memory
from hybrida.data.tables.table import Table

IDS = ("timeseries_id", "trajectory_id")


def unragged(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat what describes a feature, such as a station's place, for each of its samples."""
    for _ in range(2):  # stations hold profiles, which hold samples
        links = [n for n, v in dataset.variables.items() if "instance_dimension" in v.attrs]
        links += [n for n, v in dataset.variables.items() if "sample_dimension" in v.attrs]
        if not links:
            break
        link = masked(dataset[links[0]])
        if "instance_dimension" in link.attrs:
            features, samples, index = link.attrs["instance_dimension"], link.dims[0], link.values
            used = np.flatnonzero(index >= 0)  # the others are space for later samples
        else:
            features, samples = link.dims[0], link.attrs["sample_dimension"]
            index = np.arange(link.size).repeat(np.nan_to_num(link.values).clip(min=0).astype(int))
            used = np.arange(len(index))
        sizes = dataset.sizes
        if used.max(initial=0) >= sizes.get(samples, 0) or index[used].max(initial=0) >= sizes.get(
            features, 0
        ):
            raise InputError(
                f"{link.name!r} does not fit the dimensions {features} and {samples} that it "
                "links. Check the file."
            )
        if link.dims != (features,) or len(links) == 1:  # the outermost features
            dataset = _identified(dataset, str(features))
        dataset = dataset.drop_vars(str(link.name))
        owners = xr.Variable(samples, index[used].astype(int))
        dataset = (
            dataset.drop_indexes({features} & {*dataset.indexes})
            .isel({samples: used})
            .isel({features: owners})
        )
    return dataset


def ungathered(dataset: xr.Dataset) -> xr.Dataset:
    """Put a list of cells, such as those on land, back on the grid that its `compress` names."""
    for name in [n for n, v in dataset.coords.items() if "compress" in v.attrs]:
        dims, cells = dataset[name].attrs["compress"].split(), dataset[name].values
        shape = [dataset.sizes.get(dim, 0) for dim in dims]
        if not 0 <= cells.min() <= cells.max() < np.prod(shape):
            raise InputError(f"{name!r} does not fit the dimensions that it compresses.")
        index = np.full(shape, -1)
        index.flat[cells] = np.arange(len(cells))
        at, dataset = xr.DataArray(index, dims=dims), dataset.drop_vars([name])
        for key in [key for key, v in dataset.variables.items() if name in v.dims]:
            gathered = masked(dataset[key]).reset_coords(drop=True)
            dataset = dataset.assign({key: gathered.isel({name: at}).where(at >= 0).variable})
    return dataset


def unpadded(dataset: xr.Dataset, dims: tuple[str, ...], clock: str) -> xr.Dataset:
    """The dataset with one dimension in place of `dims`, less the padding, which has no time."""
    size = sum(v.size for v in dataset.data_vars.values())
    require_memory(size, f"Its variables hold {size:,} values.", "Split the file.")
    dataset = dataset.assign_coords({dim: dataset[dim] for dim in {clock} & {*dims}})
    dataset = dataset.stack({"sample_": dims}, create_index=False)
    return dataset.isel(sample_=masked(dataset[clock]).notnull().values)


def _identified(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """`dataset` with a variable that names the stations or tracks along `dim`."""
    roles = [v.attrs.get("cf_role") for v in dataset.variables.values() if v.dims == (dim,)]
    profiles = str(dataset.attrs.get("featureType")).lower() == "profile"
    if any(roles) or profiles:
        return dataset
    words = [n for n, v in dataset.variables.items() if v.dims == (dim,) and v.dtype.kind in "OSU"]
    name = dim if dim in dataset.variables or not words else words[0]
    return dataset.assign_coords({name: dataset[name].assign_attrs(cf_role=IDS[0]).variable})


def as_samples(dataset: xr.Dataset, clock: str, first: str, options: ReadOptions) -> xr.Dataset:
    """`dataset` along one dimension, if its places or times vary with those of variable `first`."""
    dims, when = tuple(map(str, dataset[first].dims)), dataset[clock].dims
    levels = [v for v in _levels(dataset).values() if v.ndim > 1 and {*when} < {*v.dims} <= {*dims}]
    if len(when) == 1 and not ("featureType" in dataset.attrs and levels):
        return dataset
    if len(when) > 1 and not options.episode:
        dataset = _identified(dataset, str(when[0]))
    return unpadded(dataset, dims, clock)


def has_profiles(dataset: xr.Dataset) -> bool:
    """Whether its features are profiles, or series or tracks of those."""
    return "profile" in str(dataset.attrs.get("featureType")).lower()


def _levels(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The vertical coordinates. A standard name alone may be that of a measured air pressure."""
    return {
        name: variable
        for name, variable in dataset.variables.items()
        if is_vertical(variable)
        and (name in dataset.coords or {"axis", "positive"} & {*variable.attrs})
    }


def as_table(dataset: xr.Dataset, clock: str, options: ReadOptions) -> Table:
    """The variables that lie along `clock` alone, as the columns of a long table."""
    along, chosen = dataset[clock].dims, listed(options.variables)
    names = [str(name) for name, variable in dataset.variables.items() if variable.dims == along]
    roles = {name: role_of(dataset[name]) for name in cf.position_names(dataset, options)}
    ids = [name for name in names if dataset[name].attrs.get("cf_role") in IDS]
    if has_profiles(dataset):
        levels = [name for name in without(names, chosen) if name in _levels(dataset)]
        roles |= dict.fromkeys(levels[-1:] if "z" not in roles.values() else [], "z")
    columns = {}
    for name in names:
        values = masked(dataset[name]).values
        columns[roles.get(name, name)] = (
            np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
        )
    frame = pd.DataFrame(columns)
    places = [*ids, *(role for role in AXES if role in frame and role in roles.values())]
    if "z" in places:  # a profile is padded where it has no level
        frame = frame[frame["z"].notna() | frame[chosen].notna().any(axis=1)]
    return Table(frame, places=places if ids else ())
