"""Public benchmarks, read from their publishers' files and split as their publishers ask."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hybrida.core.errors import InputError, check_choice
from hybrida.data.reading import read
from hybrida.data.record import Record

_SPIN_UP = 1096
"""The days of weather before a well's first head, in which a model's stores fill."""
_SILVERBOX = {
    "training": slice(40650, 105712),
    "multisine": slice(105712, 127400),
    "arrow": slice(100, 40575),
    "arrow_within_range": slice(100, 32100),
}


class Benchmark(NamedTuple):
    """A `record`, whose first `train_rows` rows are for training. None if no test is set apart."""

    record: Record
    train_rows: int | None


def read_benchmark(name: str, path: Any, **options: Any) -> Benchmark:
    """Read the benchmark `name` from its file, or from the folder that holds it.

    Args:
        name: tanks, silverbox, well or enso.
        options: Those of `read`. The columns of tanks and silverbox are fixed.
    """
    file, reader = BENCHMARKS[check_choice("data.benchmark", name, BENCHMARKS)]
    if not isinstance(path, str | Path):
        raise InputError(f"The {name} benchmark needs its publisher's file: data.path={file}.")
    path = Path(path).expanduser()
    return reader(path / file if path.is_dir() else path, options)


def _tanks(path: Path, options: dict[str, Any]) -> Benchmark:
    columns = _columns(path, options, ["yEst", "uEst", "yVal", "uVal"], 1024)
    return _episodes(path, {"training": columns[:, :2], "test": columns[:, 2:]}, ["level", "pump"])


def _silverbox(path: Path, options: dict[str, Any]) -> Benchmark:
    columns = _columns(path, options, ["V2", "V1"], _SILVERBOX["multisine"].stop)
    return _episodes(path, {name: columns[rows] for name, rows in _SILVERBOX.items()}, ["V2", "V1"])


def _well(path: Path, options: dict[str, Any]) -> Benchmark:
    """heads.csv trains. The later heads of heads_full.csv, if that lies beside it, are the test."""
    training, full = path.with_name("heads.csv"), path.with_name("heads_full.csv")
    split = path in (training, full) and training.is_file() and full.is_file()
    options["inputs_path"] = options.get("inputs_path") or path.with_name("input_data.csv")
    record = read(full if split else path, **options)
    first = int((~np.isnan(record.values).all(1)).argmax())
    record = record.until_last_observation().rows(slice(max(0, first - _SPIN_UP), None))
    if first > _SPIN_UP:  # the reader's note counts the rows that are now dropped
        notes = (note.replace(f"first {first:,} ", f"first {_SPIN_UP:,} ") for note in record.notes)
        record = replace(record, notes=tuple(notes))
    if not split:
        return Benchmark(record, None)
    return Benchmark(record, int((record.times <= read(training).times[-1]).sum()))


def _enso(path: Path, options: dict[str, Any]) -> Benchmark:
    record = read(path, **options)
    if record.times.dtype.kind != "M":
        raise InputError(f"{path}: The enso benchmark needs monthly indices with dates.")
    first, test = np.searchsorted(record.times, np.array(["1982", "2012"], record.times.dtype))
    if not first < test < len(record.times):
        raise InputError(
            f"{path}: The enso benchmark trains on 1982-2011, and tests on later years."
        )
    return Benchmark(record.rows(slice(first, None)), int(test - first))


def _columns(path: Path, options: dict[str, Any], names: list[str], rows: int) -> np.ndarray:
    options |= {"variables": names, "time": False}
    values = read(path, **options).values
    if len(values) < rows:
        raise InputError(f"{path} has {len(values):,} rows, but the benchmark needs {rows:,}.")
    return values


def _episodes(path: Path, parts: dict[str, np.ndarray], names: list[str]) -> Benchmark:
    """The `parts` (T, 2) of an output and an input, as episodes of which the first trains."""
    frames = {label: pd.DataFrame(part, columns=names) for label, part in parts.items()}
    table = pd.concat(frames, names=["part", "row"]).reset_index()
    record = read(table, time="row", episode="part", inputs=names[1:])
    labels = [label for label, _ in record.episodes]  # which the reader has sorted
    record = replace(
        record.take_episodes(map(labels.index, parts)), source=str(path), from_pandas=False
    )
    return Benchmark(record, record.episodes[0].rows.stop)


BENCHMARKS: dict[str, tuple[str, Callable[[Path, dict[str, Any]], Benchmark]]] = {
    "tanks": ("dataBenchmark.csv", _tanks),
    "silverbox": ("SNLS80mV.csv", _silverbox),
    "well": ("heads.csv", _well),
    "enso": ("XRO_indices_oras5.nc", _enso),
}
"""Each benchmark's usual file, and its reader."""
