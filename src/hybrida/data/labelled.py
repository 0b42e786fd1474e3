"""Methods on labelled observations: a pandas or xarray object in, and the same kind out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from hybrida.core.arrays import as_tensor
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
    system: StateSpace, y: Any, start: int = 0, inputs: Any = None, times: Any = None
) -> tuple[StateSpace, Rows, Record, np.ndarray]:
    """`system` with any errors that `y` states, its rows, their record, and their order in it.

    With `times`, the rows of `y` are taken as they are, and none is added for a skipped time.
    """
    if system.prior.mean.ndim > 1:
        raise InputError("Labelled observations are one problem: give the prior no batch axes.")
    like, rows = system.prior.mean, None
    if (match_record := getattr(system, "match_record", None)) is not None:
        record, rows = match_record(system, y, start)  # a trained run knows its columns
        order = np.arange(record.values.shape[-1])
    else:  # the user's own system follows the object's own order
        record = y if isinstance(y, Record) else read(y, step=None if times is None else "uneven")
        size, cells = int(np.prod(record.shape)), record.grid.cells.values.ravel()
        cells = np.arange(size) if record.grid.partial else cells
        order = np.add.outer(size * np.arange(len(record.names)), cells).ravel()
    if len(record.episodes) > 1:
        raise InputError("A method takes one labelled record: pass each of record.split().")
    if rows is None:
        values = torch.from_numpy(record.values[:, order]).to(like.device)
        values = values.to(like) if _fits(values, like.dtype, system) else values
        rows = Rows.of(values, record.inputs, record.model_times if record.continuous else None)
    if inputs is not None or times is not None:
        rows = Rows.of(
            rows.y,
            rows.inputs if inputs is None else _on_rows(inputs, "inputs", y, record),
            rows.times if times is None else _on_rows(times, "times", y, record),
        )
    if record.errors is not None:
        system = system.replace(obs_noise=error_covariance(record.errors[:, order], start).to(like))
    return system, rows, record, order


def _fits(values: Tensor, dtype: torch.dtype, system: StateSpace) -> bool:
    """Whether rounding `values` (T, m) to `dtype` is small beside their errors."""
    if system.obs_noise.size not in (None, values.shape[-1]):
        return True  # the method will say what is wrong
    rounding = (values.to(dtype) - values).square()
    return not (rounding > 1e-4 * system.obs_noise.at(0).diagonal(values[0])).any()


def _on_rows(values: Any, name: str, y: Any, record: Record) -> Any:
    """`values` at each time of `record`: by their own time labels, or else row by row with `y`."""
    axis = record.time_axis
    own, given = _time_labels(values, axis.name), _time_labels(y, axis.name)
    if isinstance(values, xr.Dataset):
        values = values.to_dataarray()
    if isinstance(values, xr.DataArray) and own is not None:
        values = values.transpose(own.name, ...)
    elif isinstance(values, pd.DataFrame) and axis.name in values:
        values = values.drop(columns=axis.name)
    values = as_tensor(values, name)
    if own is None or isinstance(own, pd.RangeIndex) or own.equals(given):
        if given is None or values.shape[:1] != (len(given),) or given.dtype.kind == "O":
            return values
        if len(given) == len(record.values):
            return values[given.argsort()]  # as the record was sorted
        if own is None or isinstance(own, pd.RangeIndex):
            raise InputError(
                f"y skips some times, so its {len(given)} rows become {len(record.values)}. Give "
                f"{name} for those times too, or pass times= to take the rows as they are."
            )
    places = own.get_indexer(pd.Index(record.times)) if own.is_unique else None
    if places is None or (places < 0).any():
        fault = "repeats a time"
        if places is not None:
            fault = f"has no row for {axis.describe(int(places.argmin()))}, a time of y"
        raise InputError(f"{name} {fault}. To match by position instead, pass its .values.")
    return values[places]


def _time_labels(labelled: Any, name: str) -> pd.Index | None:
    """The times of a pandas or xarray object, in its own order, and in UTC if they have a zone."""
    if isinstance(labelled, xr.DataArray | xr.Dataset):
        dims = [dim for dim in (name, "time") if dim in labelled.dims]
        return labelled.get_index(dims[0]).rename(dims[0]) if dims else None
    if not isinstance(labelled, pd.DataFrame | pd.Series):
        return None
    in_column = isinstance(labelled, pd.DataFrame) and name in labelled
    index = pd.Index(labelled[name]) if in_column else labelled.index
    return index.tz_convert(None) if getattr(index, "tz", None) else index


def assimilate(
    method: Callable[..., Estimate],
    system: StateSpace,
    y: Any,
    state: State | None = None,
    inputs: Any = None,
    times: Any = None,
    **options: Any,
) -> Estimate:
    """Call `method` on the values of `y`, and label its series like `y`."""
    system, values, record, order = unlabel(system, y, state.time if state else 0, inputs, times)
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
