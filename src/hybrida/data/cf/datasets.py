"""Turn an xarray dataset into a record."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.cf import conventions as cf
from hybrida.data.cf import samples
from hybrida.data.cf.packing import masked
from hybrida.data.dates import parse_times
from hybrida.data.grid import Grid
from hybrida.data.names import AXES, ERRORS, finder, meaning, pair_errors, role_of, select, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.record import Record
from hybrida.data.screening import assign_errors, check_errors, distribute, screen
from hybrida.data.spacing import find_time_axis, number_rows, require_memory
from hybrida.data.tables.frames import from_table
from hybrida.data.tables.places import as_given, label_rows


def from_dataset(dataset: xr.Dataset, options: ReadOptions) -> Record:
    """Read the variables of a `decoded` dataset that depend on time, other than `options.inputs`.

    They must share their dimensions.
    """
    dataset = samples.ungathered(samples.unragged(dataset))
    clock = cf.find_time(dataset, options)
    time = str(dataset[clock].dims[-1])
    if options.time is False:
        dataset, clock = dataset.drop_vars(time, errors="ignore"), time
    episode = select(
        listed(options.episode), [*map(str, {**dataset.sizes, **dataset.variables})], "episode"
    )
    labels = [
        name
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind in "OSU" or "cf_role" in variable.attrs or name in (clock, *episode)
    ]
    dataset = dataset.set_coords([*cf.position_names(dataset, options), *labels])
    names, error_names, unused = _choose_variables(dataset, time, options)
    attrs, timeless = cf.descriptions(dataset, names), clock not in dataset.variables
    maps = {*cf.grid_mappings(dataset[names[0]])} & {*dataset.variables}
    dataset = _one_version(dataset.set_coords(maps), [*names, *error_names.values()])
    if episode and dataset[episode[0]].dims != (time,):
        dataset = _end_to_end(dataset, episode[0], clock, names)
    else:
        dataset = samples.as_samples(dataset, clock, names[0], options)
    time = str(dataset[clock].dims[0])
    for name in cf.position_names(dataset, options):  # WRF repeats its grid at every time
        if dataset[name].ndim == 3 and time in dataset[name].dims:
            once = dataset.variables[name].isel({time: 0})
            if (dataset.variables[name] == once).all():
                dataset = dataset.assign_coords({name: once})
    first = dataset[names[0]]
    located = [first[name] for name in cf.position_names(first.to_dataset(), options)]
    named = any(c.ndim and c.attrs.get("cf_role") in samples.IDS for c in first.coords.values())
    named = named or samples.has_profiles(dataset)
    if first.ndim == 1 and (named or any(c.ndim for c in located) or listed(options.place)):
        error = [error_names[name] for name in names if name in error_names] or False
        options = replace(options, time=clock, variables=names, error=error)
        record = from_table(samples.as_table(dataset, clock, options), options)
        axis = replace(record.time_axis, attrs=cf.plain(dataset[clock]).attrs)
        cells = record.grid.cells.assign_coords({name: dataset.variables[name] for name in maps})
        return replace(record, attrs=attrs, time_axis=axis, grid=replace(record.grid, cells=cells))
    size = first.size * len(names)
    remedy = "Choose fewer data.variables, or split the file."
    require_memory(size, f"{some(names)} hold {size:,} values.", remedy)

    def where(index: int) -> str:
        return f"{clock}[{index}]"

    episodes = None
    if episode:
        given = dataset[episode[0]].values
        keys = pd.DataFrame({episode[0]: given.astype(str) if given.dtype.kind == "S" else given})
        codes, found = label_rows(keys, where)
        episodes = codes, as_given(found, keys, typed=False)
    if timeless:
        axis, rows = number_rows(first.sizes[time], options.step, episodes)
    else:
        stamps = parse_times(masked(dataset[clock]).values, options, where)
        axis, rows = find_time_axis(stamps, options, size // len(stamps), where, episodes)
    about = cf.plain(dataset[clock]).attrs
    axis = replace(axis, name=clock, attrs=about, episode_name=next(iter(episode), "episode"))

    places = first.drop_vars([n for n, c in first.coords.items() if time in c.dims]).isel({time: 0})
    places = places.assign_coords(
        {name: cf.plain(c) for name, c in places.coords.items() if name not in maps}
    )
    off_axes = [c for c in located if c.ndim and c.name not in first.dims]
    scattered = any(
        c.dims[0] not in first.coords or role_of(first[c.dims[0]]) not in AXES for c in off_axes
    )
    details = {"time_position": first.dims.index(time), "partial": scattered and places.ndim == 1}
    grid, order = Grid.of(places.drop_encoding(), **details)

    def flat(array: xr.DataArray) -> np.ndarray:
        """A float64 copy (N, cells), in the grid's order."""
        variable = masked(array).variable.set_dims(dict(first.sizes)).transpose(time, *places.dims)
        return np.take(variable.values.reshape(-1, places.size), order, 1).astype(float, copy=False)

    blocks, spreads = [flat(dataset[name]) for name in names], []
    for name, block in zip(names, blocks, strict=True):
        screen(block, name, options, where)
        if error_names:
            given = flat(dataset[error_names[name]]) if name in error_names else block * np.nan
            spreads.append(check_errors(given, block, name, where))
    errors = np.hstack(spreads) if spreads else None
    length = len(axis.stamps)
    values, errors = distribute(
        np.hstack(blocks),
        errors,
        rows,
        length,
        options.duplicates,
        where,
        lambda row: axis.describe(rows[row]),
    )

    positions, position_names = grid.positions()
    if scattered:
        by_role = {role_of(c): c for c in located if c.ndim}
        position_names = tuple(role for role in AXES if role in by_role)
        points = np.stack([flat(by_role[role]) for role in position_names], axis=-1)
        positions = points[0]
        if any(time in c.dims for c in by_role.values()):
            positions = np.full((length, *points.shape[1:]), np.nan)
            positions[rows] = points
    return Record(
        values=values,
        errors=errors,
        names=tuple(names),
        time_axis=axis,
        grid=grid,
        attrs=attrs,
        positions=None if positions is None else np.concatenate([positions] * len(names), axis=-2),
        position_names=position_names,
        scattered=scattered,
        notes=(f"left out {some(unused)}",) if unused else (),
    )


def _choose_variables(
    dataset: xr.Dataset, time: str, options: ReadOptions
) -> tuple[list[str], dict[str, str], list[str]]:
    """The variables to read, the variable that holds the error of each, and those left out."""
    numeric = [str(name) for name, v in dataset.data_vars.items() if v.dtype.kind in "iuf"]
    timed = [name for name in numeric if time in dataset[name].dims and dataset[name].size]
    bounds = {v.attrs.get("bounds") for v in dataset.variables.values()}
    timed = [
        name for name in timed if name not in bounds and not name.endswith(("_bnds", "_bounds"))
    ]
    find = finder([str(name) for name in listed(options.inputs)])
    inputs = [name for name in timed if find(name) is not None]
    errors = pair_errors(numeric)
    ancillary = set()
    for name in timed:
        for other in str(dataset[name].attrs.get("ancillary_variables", "")).split():
            ancillary.add(other)
            if other in numeric and "standard_error" in dataset[other].attrs.get(
                "standard_name", ""
            ):
                errors[name] = other
    given = select(listed(options.error), numeric, "error")
    bare = [name for name in numeric if meaning(name) in ERRORS]
    names = select(listed(options.variables) or listed(options.value), timed, "variables") or [
        name
        for name in timed
        if name not in {*errors.values(), *ancillary, *given, *bare, *inputs}
        and " since " not in str(dataset[name].attrs.get("units"))
        and "flag_meanings" not in dataset[name].attrs
    ]
    if not names:
        raise InputError(f"No numeric variable has values along {time!r}. Set data.time.")
    if len({frozenset(dataset[name].dims) for name in names}) > 1:
        shapes = some(f"{name}({some(dataset[name].dims)})" for name in names)
        raise InputError(
            f"The variables lie on different grids: {shapes}. "
            f"Choose some that share one, such as data.variables=[{names[0]}]."
        )
    errors = assign_errors(names, errors, given, bare, options)
    for name, error in errors.items():
        if not {*dataset[error].dims} <= {*dataset[name].dims}:
            raise InputError(f"The error {error!r} is not on the grid of {name!r}. Set data.error.")
    return (
        names,
        errors,
        [name for name in timed if name not in {*names, *errors.values(), *inputs}],
    )


def _one_version(dataset: xr.Dataset, names: list[str]) -> xr.Dataset:
    """ERA5 puts final and preliminary values along `expver`. Take the first that is there."""
    for name in names:
        if "expver" in dataset[name].dims:
            array = masked(dataset[name]).sortby("expver")
            versions = (array.isel(expver=i, drop=True) for i in range(array.sizes["expver"]))
            dataset = dataset.assign({name: functools.reduce(xr.DataArray.fillna, versions)})
    return dataset


def _end_to_end(dataset: xr.Dataset, episode: str, clock: str, names: list[str]) -> xr.Dataset:
    """Episodes that have a dimension of their own, one after another, less their padding."""
    dims = (*dataset[episode].dims, dataset[clock].dims[-1])
    if len({*dims}) != 2 or not {*dims} <= {*dataset[names[0]].dims}:
        raise InputError(f"{names[0]!r} does not lie along the episode {episode!r} and the time.")
    dataset = dataset.assign_coords({episode: dataset[episode]})
    dataset = samples.unpadded(dataset, (str(dims[0]), str(dims[1])), clock)
    (dim,) = dataset[clock].dims
    filled = np.zeros(dataset.sizes[dim], bool)  # by any variable: inputs may outlast observations
    for variable in dataset.data_vars.values():
        if {*dataset[names[0]].dims} >= {*variable.dims} >= {dim} and variable.dtype.kind == "f":
            filled |= masked(variable).notnull().any([d for d in variable.dims if d != dim]).values
    backward = pd.Series(filled[::-1]).groupby(dataset[episode].values[::-1]).cummax()
    return dataset.isel({dim: backward.to_numpy()[::-1]}) if filled.any() else dataset
