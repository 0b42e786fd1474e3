"""What the verbs that predict keep of each block, and the datasets that they make of it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from hybrida import data
from hybrida.core.estimate import Estimate
from hybrida.core.operators import Identity, Selection
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.data.timeaxis import describe_time
from hybrida.data.transform import Transform
from hybrida.learning.objectives import measure_rows
from hybrida.numerics.random import normal, seeded
from hybrida.workflow.findings import Findings
from hybrida.workflow.prediction.streaming import Part
from hybrida.workflow.stations import Tracks

Parts = Iterable[tuple[slice, Part]]

_DRAWS, _NUMBERS = 64, 2**22


@dataclass(frozen=True)
class Prediction:
    """What a verb that predicts gives.

    Attributes:
        series: By the name of its file, the blocks of each dataset. They are made as they are read.
        tables: Likewise, what is written as CSV.
    """

    series: dict[str, Iterator[xr.Dataset]]
    tables: dict[str, pd.DataFrame]
    findings: Findings


def observed(system: StateSpace, estimate: Estimate, rows: Rows, start: int) -> Part:
    """The estimate "" of `rows`, and any "_std" that it has, as they would be observed: (T, m)."""

    def measured(states: Tensor, these: slice = slice(None)) -> Tensor:
        return measure_rows(system, states, rows[these], start + (these.start or 0))

    fields = {"": measured(estimate.mean)}
    if estimate.var is None:
        return fields
    std = estimate.var.clamp(min=0).sqrt()
    if isinstance(system.observe, Identity | Selection):
        return fields | {"_std": system.measure(std)}
    if estimate.ensemble is not None:
        members = measured(estimate.ensemble)
        if estimate.weights is None:
            return fields | {"_std": members.std(-2)}
        weights = estimate.weights.unsqueeze(-1)
        squares = (members - (weights * members).sum(-2, keepdim=True)).square()
        return fields | {"_std": (weights * squares).sum(-2).sqrt()}
    if isinstance(system.observe, Tracks):  # an upper bound: neighbours are taken to err together
        return fields | {"_std": measured(std)}
    # With variances only, the variables are drawn as if independent.
    white = normal((_DRAWS, system.n), std, seeded(0))
    white = (white - white.mean(0)) / white.std(0)
    size = max(1, _NUMBERS // white.numel())
    blocks = [slice(first, first + size) for first in range(0, len(std), size)]
    spreads = [measured(estimate.mean[b, None] + std[b, None] * white, b).std(-2) for b in blocks]
    spread = torch.cat(spreads)
    if estimate.predicted_var is not None:
        # What follows the last observation is a forecast, whose variance is known exactly.
        later = (~rows.y.isnan().all(-1)).flip(0).cumsum(0).flip(0).unsqueeze(-1) == 0
        same = later & (estimate.mean == estimate.forecast_mean).all(-1, keepdim=True)
        spread = torch.where(same, estimate.predicted_var.clamp(min=0).sqrt(), spread)
    return fields | {"_std": spread}


def in_units(part: Part, transform: Transform) -> Part:
    """`part` with "", "_std" and "_forecast" in the data's units, and any "_low" and "_high"."""
    if not (transform.ranges or transform.angles):
        return part
    found = transform.summarize(part[""], part.get("_std"))
    found |= {"_forecast": transform.inverse(part["_forecast"])} if "_forecast" in part else {}
    return part | {key: torch.from_numpy(values) for key, values in found.items()}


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
