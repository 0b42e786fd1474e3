"""What assimilate and forecast keep of each block, and the datasets that they make of it."""

from collections.abc import Iterable, Iterator, Mapping

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from hybrida import data
from hybrida.core.estimate import Estimate
from hybrida.core.operators import Identity, Selection
from hybrida.core.system import StateSpace
from hybrida.data.timeaxis import describe_time
from hybrida.numerics.random import normal, seeded
from hybrida.workflow.scoring import measure_rows
from hybrida.workflow.stations import Tracks
from hybrida.workflow.streaming import Part

Parts = Iterable[tuple[slice, Part]]

_DRAWS = 64


def observed(system: StateSpace, estimate: Estimate, start: int) -> Part:
    """The estimate "", and its "_std" if it has one, as they would be observed: (T, m)."""
    fields = {"": measure_rows(system, estimate.mean, start)}
    if estimate.var is None:
        return fields
    std = estimate.var.clamp(min=0).sqrt()
    if isinstance(system.observe, Identity | Selection):
        return fields | {"_std": system.measure(std)}
    if estimate.ensemble is not None:
        members = measure_rows(system, estimate.ensemble.transpose(0, 1), start)
        if estimate.weights is None:
            return fields | {"_std": members.std(0)}
        weights = estimate.weights.mT.unsqueeze(-1)
        squares = (members - (weights * members).sum(0)).square()
        return fields | {"_std": (weights * squares).sum(0).sqrt()}
    if isinstance(system.observe, Tracks):  # an upper bound: neighbours are taken to err together
        return fields | {"_std": measure_rows(system, std, start)}
    # With variances only, the variables are drawn as if independent.
    white = normal((_DRAWS, system.n), std, seeded(0))
    rows = enumerate(zip(estimate.mean, std, strict=True), start)
    spreads = [system.measure(mean + size * white, time).std(0) for time, (mean, size) in rows]
    return fields | {"_std": torch.stack(spreads)}


def datasets(record: data.Record, parts: Parts, keys: Mapping[str, str]) -> Iterator[xr.Dataset]:
    """Each of `parts` on the coordinates of `record`. `keys` gives the series for each suffix."""
    for block, part in parts:
        arrays = {suffix: part[key] for suffix, key in keys.items() if key in part}
        yield record.rows(block).to_dataset(arrays)


def rejections(record: data.Record, parts: Parts) -> pd.DataFrame:
    """The rejected observations of `record`, a row each."""
    rows, labels = [], [*map(as_text, record.labels)]
    for block, part in parts:
        times, values = record.times[block], record.values[block]
        for row, column in part["rejected"].nonzero().tolist():
            found = (float(f"{part[key][row, column]:.6g}") for key in ("_forecast", "departure"))
            rows.append([describe_time(times[row]), labels[column], values[row, column], *found])
    return pd.DataFrame(rows, columns=["time", "variable", "value", "forecast", "departure"])


def as_text(name: str) -> str:
    """`name`, marked so that no spreadsheet takes it for a formula."""
    return f"'{name}" if name.lstrip()[:1] in ("=", "+", "-", "@") else name


def tail(parts: Parts, keys: Iterable[str], rows: int) -> dict[str, Tensor]:
    """The last `rows` of the series `keys`."""
    kept: Part = {}
    for _, part in parts:
        for key in part.keys() & keys:
            kept[key] = torch.cat([kept.get(key, part[key][:0]), part[key]])[-rows:]
    return kept
