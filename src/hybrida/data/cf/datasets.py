"""Turn an xarray dataset into a record."""

from dataclasses import replace

import numpy as np
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.cf import conventions as cf
from hybrida.data.dates import parse_times
from hybrida.data.grid import Grid
from hybrida.data.names import AXES, ERRORS, meaning, pair_errors, role_of, select, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.record import Record
from hybrida.data.screening import assign_errors, check_errors, distribute, screen
from hybrida.data.spacing import regularize, require_memory
from hybrida.data.tables.frames import from_table
from hybrida.data.timeaxis import TimeAxis


def from_dataset(dataset: xr.Dataset, options: ReadOptions) -> Record:
    """Read the variables that depend on time. They must share their dimensions."""
    dataset = cf.decoded(dataset)
    clock = cf.find_time(dataset, options)
    time = str(dataset[clock].dims[0])
    if options.time is False:
        dataset, clock = dataset.drop_vars(time, errors="ignore"), time
    words = [name for name, variable in dataset.data_vars.items() if variable.dtype.kind in "OSU"]
    dataset = dataset.set_coords([*cf.position_names(dataset, options), *words])
    names, error_names, unused = _choose_variables(
        dataset.set_coords({clock} & {*dataset}), time, options
    )
    first = dataset[names[0]]
    located = [first[name] for name in cf.position_names(first.to_dataset(), options)]
    if first.ndim == 1 and (any(c.ndim for c in located) or listed(options.place)):
        return _from_points(dataset, clock, names, error_names, options)
    size = first.size * len(names)
    remedy = "Choose fewer data.variables, or split the file."
    require_memory(size, f"{some(names)} hold {size:,} values.", remedy)

    def where(index: int) -> str:
        return f"{clock}[{index}]"

    if clock in dataset.variables:
        stamps = parse_times(dataset[clock].values, options, where)
        axis, rows = regularize(stamps, options.step, size // len(stamps), where)
    else:
        axis, rows = TimeAxis.of_rows(first.sizes[time], options.step), np.arange(first.sizes[time])
    axis = replace(axis, name=clock, attrs=cf.plain(dataset[clock]).attrs)

    places = first.drop_vars([n for n, c in first.coords.items() if time in c.dims]).isel({time: 0})
    places = places.assign_coords({name: cf.plain(c) for name, c in places.coords.items()})
    off_axes = [c for c in located if c.ndim and c.name not in first.dims]
    scattered = any(
        c.dims[0] not in first.coords or role_of(first[c.dims[0]]) not in AXES for c in off_axes
    )
    details = {"time_position": first.dims.index(time), "partial": scattered and places.ndim == 1}
    grid, order = Grid.of(places.drop_encoding(), **details)

    def flat(array: xr.DataArray) -> np.ndarray:
        """A float64 copy (N, cells), in the grid's order."""
        variable = array.variable.set_dims(dict(first.sizes)).transpose(time, *places.dims)
        return np.take(variable.values.reshape(-1, places.size), order, 1).astype(float, copy=False)

    blocks, spreads = [flat(dataset[name]) for name in names], []
    for name, block in zip(names, blocks, strict=True):
        cf.mask_invalid(block, dataset[name])
        screen(block, name, options, where)
        if error_names:
            given = flat(dataset[error_names[name]]) if name in error_names else block * np.nan
            spreads.append(check_errors(given, block, name, where))
    errors = np.hstack(spreads) if spreads else None
    length = len(axis.stamps)
    values, errors = distribute(np.hstack(blocks), errors, rows, length, options.duplicates, where)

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
        attrs=cf.descriptions(dataset, names),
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
        if name not in {*errors.values(), *ancillary, *given, *bare}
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
    return names, errors, [name for name in timed if name not in {*names, *errors.values()}]


def _from_points(
    dataset: xr.Dataset, clock: str, names: list[str], errors: dict[str, str], options: ReadOptions
) -> Record:
    """A list of observations, each with its own time and place, is a long table."""
    along = dataset[clock].dims
    others = [name for name, variable in dataset.variables.items() if variable.dims != along]
    frame = dataset.drop_vars(others).to_dataframe().reset_index()
    frame = frame.rename(
        columns={n: role_of(dataset[n]) for n in cf.position_names(dataset, options)}
    )
    error = [errors[name] for name in names if name in errors] or False
    record = from_table(frame, replace(options, time=clock, variables=names, error=error))
    return replace(record, attrs=cf.descriptions(dataset, names))
