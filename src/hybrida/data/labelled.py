"""Methods on labelled observations: a pandas or xarray object in, and the same kind out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from hybrida.core.covariance import Covariance, Diagonal, TimeVarying
from hybrida.core.errors import InputError
from hybrida.core.estimate import Estimate, State
from hybrida.core.operators import Identity
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.data.reading import read
from hybrida.data.record import Record, as_float64

_OF_THE_STATE = ("mean", "var", "filter_mean", "forecast_mean", "forecast_var")
_OF_THE_OBSERVATIONS = ("predicted_mean", "predicted_var")


def error_covariance(errors: np.ndarray, before: int = 0, beyond: int = 0) -> Covariance:
    """The noise of standard deviations `errors` (T, m), which are NaN where nothing was observed.

    Each column's median fills its gaps, and the rows `before` and `beyond` the record.
    """
    variances = torch.from_numpy(np.square(errors))
    typical = variances.nanmedian(0).values.nan_to_num(1.0)
    filled = torch.where(variances.isnan(), typical, variances)
    if (filled == typical).all():
        return Diagonal(typical)
    return TimeVarying(torch.cat([typical.expand(before, -1), filled, typical.expand(beyond, -1)]))


def state_record(record: Record, n: int) -> Record:
    """An empty record of one variable `state` with `n` entries, on the times of `record`."""
    blank = Record.from_array(np.empty((0, n)))
    values = np.broadcast_to(np.nan, (len(record.values), n))
    return replace(blank, values=values, time_axis=record.time_axis, source=record.source)


def _square_units(variance: xr.DataArray | xr.Dataset) -> None:
    for each in variance.data_vars.values() if isinstance(variance, xr.Dataset) else [variance]:
        each.attrs = {"units": f"({each.units})^2"} if "units" in each.attrs else {}


def unlabel(
    system: StateSpace, y: Any, start: int = 0
) -> tuple[StateSpace, Tensor | Rows, Record, np.ndarray]:
    """`system` with any errors that `y` states, its rows, their record, and their order in it."""
    if system.prior.mean.ndim > 1:
        raise InputError("Labelled observations are one problem: give the prior no batch axes.")
    like, rows = system.prior.mean, None
    if (match_record := getattr(system, "match_record", None)) is not None:
        record, rows = match_record(system, y, start)  # a trained run knows its columns
        order = np.arange(record.values.shape[-1])
    else:  # the user's own system follows the object's own order
        record = y if isinstance(y, Record) else read(y)
        size, cells = int(np.prod(record.shape)), record.grid.cells.values.ravel()
        cells = np.arange(size) if record.grid.partial else cells
        order = np.add.outer(size * np.arange(len(record.names)), cells).ravel()
    if len(record.episodes) > 1:
        raise InputError("A method takes one labelled record: pass each of record.split().")
    if rows is None:
        rows = torch.from_numpy(record.values[:, order]).to(like)
        if record.inputs is not None or record.continuous:
            times = record.model_times if record.continuous else None
            rows = Rows.of(rows, record.inputs, times)
    if record.errors is not None:
        system = system.replace(obs_noise=error_covariance(record.errors[:, order], start).to(like))
    return system, rows, record, order


def assimilate(
    method: Callable[..., Estimate],
    system: StateSpace,
    y: Any,
    state: State | None = None,
    **options: Any,
) -> Estimate:
    """Call `method` on the values of `y`, and label its series like `y`."""
    system, values, record, order = unlabel(system, y, state.time if state else 0)
    estimate = method(system, values, state=state, **options)

    def observed(series: Tensor) -> Any:
        return record.label(as_float64(series)[:, np.argsort(order)])

    def of_state(series: Tensor) -> Any:
        if isinstance(system.observe, Identity):
            return observed(series)
        labelled = state_record(record, system.n).label(series).rename(x="variable")
        if not record.from_pandas:
            return labelled
        frame, zone = labelled.to_pandas(), record.time_axis.zone
        return frame if zone is None else frame.tz_localize("UTC").tz_convert(zone)

    labels = dict.fromkeys(_OF_THE_STATE, of_state) | dict.fromkeys(_OF_THE_OBSERVATIONS, observed)
    changes = {
        k: label(v) for k, label in labels.items() if (v := getattr(estimate, k)) is not None
    }
    for name in changes:
        if name.endswith("var") and not record.from_pandas:
            _square_units(changes[name])
    extras = dict(estimate.extras)
    if "rejected" in extras:
        extras |= {"departure": observed(extras["departure"])}
        extras |= {"rejected": observed(extras["rejected"]).astype(bool)}
    return replace(estimate, **changes, extras=extras)
