"""The one way in: observations and their inputs, from any source, as one record."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from hybrida.core.errors import InputError
from hybrida.data.alignment import with_inputs
from hybrida.data.files import matching, naming
from hybrida.data.layout import Layout
from hybrida.data.names import finder, select, some, without
from hybrida.data.options import ReadOptions, listed
from hybrida.data.record import Record
from hybrida.data.sources import Source, load

_SAMPLES = Path(__file__).parent / "samples"


def read(source: Any, *, like: Layout | None = None, **options: Any) -> Record:
    """Read observations, and any inputs that drive them.

    Whatever is wrong or ambiguous raises an `InputError` that names the place and the option that
    settles it.

    Args:
        source: A path, a pattern such as "era5_*.nc", a pandas or xarray object, a list of those,
            or an array (T, ...). Files are text tables, xlsx, NetCDF, Zarr or .npy.
        like: The `layout` of a trained run's record. Its inputs are read, and its episodes if
            the source has them.
        options: Those of `ReadOptions`.
    """
    settings = ReadOptions.of(**options)
    # The warnings announce what we want anyway: cftime for far dates, NaN for every fill value.
    quiet = warnings.catch_warnings(action="ignore", category=xr.SerializationWarning)
    with quiet, ExitStack() as files:
        if like and like.get("episode") == "file" and _is_several(source):
            settings = replace(settings, episode=settings.episode or "file")
        named = settings.variables or (like and like["names"])  # such columns are not unfolded
        main = load(source, replace(settings, variables=named or None), files)
        settings = settings if like is None else _as_trained(settings, like, main)
        inputs = _read_inputs(main, settings, files)
        names = [name for each in inputs for name in each.names]
        record = _read_main(
            main, replace(settings, inputs=names if settings.inputs else None), like
        )
    _refuse_estimated_inputs(record, inputs)
    record, *inputs = _constrained([record, *inputs], settings)
    for each in inputs:
        record = with_inputs(record, each, settings)
    if record.time_axis.uneven and settings.step is None:
        note = "the times fit no step, and are taken as they are; data.step moves them to one"
        record = replace(record, notes=(*record.notes, note))
    return record


def sample_path(name: str) -> Path:
    """The file of a sample that ships with the package: "laser" or "nile"."""
    paths = {path.stem: path for path in sorted(_SAMPLES.glob("*.csv"))}
    if name not in paths:
        raise InputError(f"There is no sample {name!r}; choose among {some(paths)}.")
    return paths[name]


def _is_several(source: Any) -> bool:
    return isinstance(source, list | tuple) or (
        isinstance(source, str | Path) and len(matching(Path(source).expanduser())) > 1
    )


def _as_trained(options: ReadOptions, layout: Layout, source: Source) -> ReadOptions:
    """`options`, completed from the record that a run was trained on."""
    episode = layout.get("episode")
    return replace(
        options,
        inputs=options.inputs or layout.get("inputs", {}).get("names"),
        episode=options.episode or (episode if episode and source.has(episode) else None),
        angles=options.angles or layout.get("inputs", {}).get("angles"),
    )


def _read_main(source: Source, options: ReadOptions, layout: Layout | None) -> Record:
    if layout and layout.get("continuous") and options.inputs_path is None:
        options = replace(options, inputs_path=False)  # no rows are made up, as for a driven record
    needed = layout["names"] if layout and not (options.variables or options.value) else []
    named = needed and None not in map(finder(source.variables()), needed)
    try:
        record = source.record(options)
    except InputError:
        if named:  # the fault may lie with a variable that the run does not use
            return source.record(replace(options, variables=needed))
        with suppress(InputError):  # if all variables are inputs, `read` says that they cannot be
            whole = source.record(replace(options, inputs=None))
            if not without(whole.names, listed(options.inputs)):
                return whole
        raise
    if named and None in map(finder(record.names), needed):
        return source.record(replace(options, variables=needed))  # the run had asked for them
    return record


def _read_inputs(main: Source, options: ReadOptions, files: ExitStack) -> list[Record]:
    """The inputs of the second source and those of the `main` one, each on its own times."""
    wanted, records, names = listed(options.inputs), [], [main.name]
    # An inputs_path that is not None has their times judged as those of a driven record are.
    own = replace(options, value=None, error=False, inputs=None, inputs_path=False)
    if isinstance(given := options.inputs_path, Record):
        order = [i for i in map(finder(given.names, typed=True), wanted) if i is not None]
        records.append(given.with_variables(order) if order else given)
    elif given is not None:
        other, settings = _load_second(given, own, files)
        found = [name for name in wanted if other.has(name)]
        names.append(other.name)
        if found or not wanted:
            records.append(_read_second(other, replace(settings, variables=found or None)))
    find = finder([name for record in records for name in record.names], typed=True)
    if rest := [name for name in wanted if find(name) is None]:
        last = other if given is not None and not isinstance(given, Record) else main
        if absent := [name for name in rest if not main.has(name)]:
            raise InputError(
                f"{' and '.join(names[::-1])}: There is no input {absent[0]!r}, only "
                f"{some(last.variables(), 12)}. Correct data.inputs, or name the file that has it "
                "in data.inputs_path."
            )
        records.append(main.record(replace(own, variables=rest)))
    return records


def _load_second(path: Any, options: ReadOptions, files: ExitStack) -> tuple[Source, ReadOptions]:
    """The file of inputs, and those of the observations' `options` that fit it too."""
    options = replace(options, variables=None, names=None, header=None, sheet=None, step=None)
    if options.episode == "file" and not _is_several(path):
        options = replace(options, episode=None)
    try:
        source = load(
            path, replace(options, delimiter=None, decimal=None), files, "data.inputs_path"
        )
    except InputError:
        source = load(path, options, files, "data.inputs_path")
    named = {key: getattr(options, key) for key in ("time", "place", "episode")}
    absent: dict[str, Any] = {
        k: None for k, v in named.items() if not all(map(source.has, listed(v)))
    }
    return source, replace(options, **absent)


def _read_second(source: Source, options: ReadOptions) -> Record:
    try:
        return source.record(options)
    except InputError:
        if options.date_format is None:
            raise
        return source.record(replace(options, date_format=None))


def _refuse_estimated_inputs(record: Record, inputs: list[Record]) -> None:
    for each in inputs:
        if both := [name for name in each.names if finder(record.names)(name) is not None]:
            raise InputError(
                f"{each.source}: {both[0]!r} is an input, but is also to be estimated from "
                f"{record.source}, from {record.time_axis.describe(0)} on. It can be only one: "
                "name the inputs in data.inputs, and leave them out of data.variables."
            )


def _constrained(records: list[Record], options: ReadOptions) -> list[Record]:
    """`records`, each with those bounds and angles of `options` that concern its variables."""
    bounds: Any = options.bounds or {}
    angles: Any = options.angles or {}
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"data.bounds goes by variable, as in 'data.bounds={{v:[0,null]}}', not {bounds!r}."
        )
    angles = angles if isinstance(angles, Mapping) else dict.fromkeys(listed(angles))
    names = [name for record in records for name in record.names]
    with naming(records[0].source):
        bounds, angles = (
            {select([name], names, key)[0]: value for name, value in given.items()}
            for key, given in (("bounds", bounds), ("angles", angles))
        )
    constrained = []
    for record in records:
        own = ({n: given[n] for n in record.names if n in given} for given in (bounds, angles))
        with naming(record.source):
            constrained.append(record.constrained(*own))
    return constrained
