"""Turn an xarray dataset into a record."""

from dataclasses import replace

import numpy as np
import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.dates import parse_times
from hybrida.data.grid import Grid, role_of
from hybrida.data.names import AXES, COUNTERS, ERRORS, TIMES, meaning, pair_errors, select, some
from hybrida.data.options import ReadOptions, listed
from hybrida.data.record import Record
from hybrida.data.screening import assign_errors, check_errors, distribute, screen
from hybrida.data.spacing import regularize, require_memory
from hybrida.data.table import from_table
from hybrida.data.timeaxis import TimeAxis, describe_time

_KEPT = ("units", "long_name", "standard_name", "axis", "positive", "calendar")


def from_dataset(dataset: xr.Dataset, options: ReadOptions) -> Record:
    """Read the variables that depend on time. They must share their dimensions."""
    dataset = _decoded(dataset)
    clock = _find_time(dataset, options)
    time = str(dataset[clock].dims[0])
    if options.time is False:
        dataset, clock = dataset.drop_vars(time, errors="ignore"), time
    dataset = dataset.set_coords(_position_names(dataset, options))
    names, error_names, unused = _choose_variables(dataset, time, options)
    first = dataset[names[0]]
    located = _position_names(first.to_dataset(), options)
    if first.ndim == 1 and (any(time in first[n].dims for n in located) or listed(options.place)):
        return _from_points(dataset, clock, names, error_names, options)
    cause = f"{some(names)} hold {first.size * len(names):,} values."
    require_memory(
        first.size * len(names), cause, "Choose fewer data.variables, or split the file."
    )

    moving = [name for name, coordinate in first.coords.items() if time in coordinate.dims]
    places = first.drop_vars(moving).isel({time: 0})
    places = places.assign_coords({name: _plain(c) for name, c in places.coords.items()})
    grid, order = Grid.of(places.drop_encoding(), time_position=first.dims.index(time))

    def flat(array: xr.DataArray) -> np.ndarray:
        """(N, cells) in the grid's order."""
        variable = array.variable.set_dims(dict(first.sizes)).transpose(time, *places.dims)
        return np.take(variable.values.reshape(-1, places.size), order, 1).astype(float, copy=False)

    stamps = dataset[clock].values

    def where(index: int) -> str:
        return f"{clock}[{index}] = {describe_time(stamps[index])}"

    if clock in dataset.variables:
        stamps = parse_times(stamps, options, lambda index: f"{clock}[{index}]")
        width = places.size * len(names)
        axis, rows = regularize(stamps, options.step, width, lambda index: f"{clock}[{index}]")
    else:
        axis, rows = TimeAxis.of_rows(len(stamps), options.step), np.arange(len(stamps))
    axis = replace(axis, name=clock, attrs=_plain(dataset[clock]).attrs)

    blocks, spreads = [flat(dataset[name]) for name in names], []
    for name, block in zip(names, blocks, strict=True):
        _mask_invalid(block, dataset[name])
        screen(block, name, options, where)
        if error_names:
            given = flat(dataset[error_names[name]]) if name in error_names else block * np.nan
            spreads.append(check_errors(given, block, name, where))
    length = len(axis.stamps)
    values, errors = distribute(
        np.hstack(blocks),
        np.hstack(spreads) if spreads else None,
        rows,
        length,
        options.duplicates,
        where,
    )

    positions, position_names = grid.positions()
    off_grid = any(name not in first.dims and first[name].ndim for name in located)
    if off_grid:
        by_role = {role_of(first[name]): first[name] for name in located if first[name].ndim}
        position_names = tuple(role for role in AXES if role in by_role)
        positions = np.stack([flat(by_role[role]) for role in position_names], axis=-1)
        if any(time in coordinate.dims for coordinate in by_role.values()):
            tracks = np.full((length, *positions.shape[1:]), np.nan)
            tracks[rows] = positions
            positions = tracks
        else:
            positions = positions[0]
    if positions is not None:
        positions = np.concatenate([positions] * len(names), axis=-2)
    attrs = {name: _plain(dataset[name]).attrs for name in names}
    if len(names) == 1:  # some files describe their only variable at the top
        attrs[names[0]] = {k: v for k, v in dataset.attrs.items() if k == "units"} | attrs[names[0]]
    notes = (f"left out {some(unused)}",) if unused else ()
    return Record(
        values,
        tuple(names),
        axis,
        grid,
        errors,
        attrs,
        positions,
        position_names,
        off_grid,
        notes=notes,
    )


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Unpack values, decode dates, and restore the names that `write` had to change."""
    dataset = dataset.rename(
        {
            name: str(variable.attrs.get("original_name", name))
            for name, variable in dataset.variables.items()
            if "original_name" in variable.attrs or not isinstance(name, str)
        }
    )
    try:
        coder = xr.coders.CFDatetimeCoder(time_unit="us")
        return xr.decode_cf(dataset, decode_times=coder, decode_timedelta=False)
    except (ValueError, OverflowError):  # "months since 1960" has no exact dates: keep the numbers
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _plain(array: xr.DataArray) -> xr.Variable:
    """`array` with only the attributes that stay true of a result."""
    kept = {key: value for key, value in array.attrs.items() if key in _KEPT}
    variable = array.variable.copy(deep=False)
    variable.attrs, variable.encoding = kept, {}
    return variable


def _find_time(dataset: xr.Dataset, options: ReadOptions) -> str:
    """The name of the time: a one-dimensional variable, or a dimension without a coordinate."""
    lines = [name for name, variable in dataset.variables.items() if variable.ndim == 1]
    candidates = [str(name) for name in dict.fromkeys([*dataset.dims, *lines])]
    if listed(options.time):
        return select(listed(options.time), candidates, "time")[0]
    tests = (
        lambda c: meaning(c.name) in TIMES and c.dtype.kind in "MO",
        lambda c: c.attrs.get("axis") == "T" or c.attrs.get("standard_name") == "time",
        lambda c: c.dtype.kind == "M" or " since " in str((c.encoding | c.attrs).get("units")),
        lambda c: meaning(c.name) in TIMES,
        lambda c: meaning(c.name) in COUNTERS and c.name in dataset.dims,
    )
    for test in tests:
        found = [name for name in candidates if test(dataset[name])]
        if len(found := [name for name in found if name in dataset.dims] or found) == 1:
            return found[0]
        if found:
            raise InputError(f"{some(found)} could each be the time. Set data.time to one.")
    raise InputError(
        f"None of {some(candidates) or 'the dimensions'} is marked as time. Set data.time."
    )


def _position_names(dataset: xr.Dataset, options: ReadOptions) -> list[str]:
    """Coordinates in space; among data variables only latitude and longitude, as x is a state."""
    chosen = listed(options.variables)
    return [
        str(name)
        for name in dataset.variables
        if role_of(dataset[name]) in (AXES if name in dataset.coords else ("lat", "lon"))
        and dataset[name].dtype.kind in "iuf"
        and name not in chosen
    ]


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


def _mask_invalid(values: np.ndarray, array: xr.DataArray) -> None:
    """Apply what CF declares missing and xarray leaves in: unwritten and out-of-range values."""
    values[values == 9.969209968386869e36] = np.nan
    attrs, packing = array.attrs, array.encoding
    ends = (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    limits = np.asarray(attrs.get("valid_range", ends))
    if limits.shape != (2,) or limits.dtype.kind not in "iuf":
        return
    stated = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    slack = 0.0
    if "scale_factor" in packing:
        slack = abs(packing["scale_factor"]) / 2
        if all(np.asarray(limit).dtype.kind in "iu" for limit in stated):  # in packed units
            limits = np.sort(limits * float(packing["scale_factor"]) + packing.get("add_offset", 0))
    values[(values < limits[0] - slack) | (values > limits[1] + slack)] = np.nan


def _from_points(
    dataset: xr.Dataset, clock: str, names: list[str], errors: dict[str, str], options: ReadOptions
) -> Record:
    """A list of observations, each with its own time and place, is a long table."""
    along = dataset[clock].dims
    others = [name for name, variable in dataset.variables.items() if variable.dims != along]
    frame = dataset.drop_vars(others).to_dataframe().reset_index()
    frame = frame.rename(
        columns={n: role_of(dataset[n]) for n in _position_names(dataset, options)}
    )
    error = [errors[name] for name in names if name in errors] or False
    record = from_table(frame, replace(options, time=clock, variables=names, error=error))
    return replace(record, attrs={name: _plain(dataset[name]).attrs for name in names})
