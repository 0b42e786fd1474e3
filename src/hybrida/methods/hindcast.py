"""Forecasts from many rows of a record: one pass of the filter, and batched rollouts."""

import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import DivergenceError, InputError, check_count
from hybrida.core.estimate import Belief, State
from hybrida.core.operators import Identity, Selection
from hybrida.core.rows import Rows
from hybrida.core.simulation import check_finite
from hybrida.core.system import StateSpace
from hybrida.methods.checks import prepare
from hybrida.methods.filter import Filter
from hybrida.methods.method import BLOW_UP, Method, Run, is_labelled
from hybrida.methods.series import Series, summarise
from hybrida.numerics.random import Randomness, seeded

_BLOCK = 2**17
"""The numbers of the beliefs that are forecast side by side."""


@dataclass(frozen=True)
class Hindcast:
    """Forecasts of what is observed, without the observation error.

    Attributes:
        starts: The last row (S,) that each forecast used.
        mean, var: (..., S, horizon, m). Entry [s, h] is for row starts[s] + h + 1. `var` is None
            for a method that gives no variances.
    """

    starts: Tensor
    mean: Tensor
    var: Tensor | None


def hindcast(
    method: Method,
    system: StateSpace,
    y: Any,
    horizon: int,
    *,
    inputs: Any = None,
    times: Any = None,
    starts: Any = None,
    generator: Randomness = None,
    progress: Callable[[int], object] | None = None,
) -> Hindcast:
    """Forecast 1 to `horizon` rows ahead from every row, using the observations up to that row.

    Each forecast is what `method` gives if all later observations are NaN. A filter, or a smoother
    built on one, passes through the record once, and its forecasts run side by side in blocks. A
    method that works in windows is run once more for every start, which is much slower.

    If the system depends on inputs, times or the row's number, leads past the last row are NaN:
    append rows of NaN to `y`, with their inputs, to reach them. Use `torch.no_grad()` unless you
    want the gradient, which keeps every block in memory.

    Args:
        method, system, y, inputs, times, generator: As in a call of the method.
        horizon: The longest lead, in rows.
        starts: The rows to forecast from, in rising order, or a slice; by default all.
        progress: Called with the number of forecasts just finished.
    """
    blocks = []
    if is_labelled(y):
        from hybrida.data.labelled import unlabel

        system, y, *_ = unlabel(system, y, 0, inputs, times)
        inputs = times = None
    rows = Rows.of(y, inputs, times)
    rows = rows if isinstance(y, Tensor | Rows) else rows.to(system.prior.mean.device)
    for block in hindcast_blocks(method, system, rows, horizon, starts, generator):
        blocks.append(block)
        if progress is not None:
            progress(len(block.starts))
    variances = [block.var for block in blocks if block.var is not None]
    return Hindcast(
        torch.cat([block.starts for block in blocks]),
        torch.cat([block.mean for block in blocks], -3),
        torch.cat(variances, -3) if variances else None,
    )


def hindcast_blocks(
    method: Method,
    system: StateSpace,
    rows: Rows,
    horizon: int,
    starts: Any = None,
    generator: Randomness = None,
) -> Iterator[Hindcast]:
    """`hindcast`, a block of starts at a time, for results that are too large to hold."""
    if not isinstance(method, Method):
        raise InputError(f"method must be a method such as KalmanFilter(), not {method!r}.")
    if torch.is_inference_mode_enabled():
        raise InputError("Run a hindcast under torch.no_grad(), not torch.inference_mode().")
    check_count("horizon", horizon)
    if (sequential := method.as_filter(system)) is not None:
        method, system = sequential
    bound, rows, mean = prepare(method, system, rows)
    chosen = _chosen(starts, len(rows))
    ends = system.needs_row_number or rows.inputs is not None or rows.times is not None
    reach = len(rows) + (0 if ends else horizon)
    ahead = _Ahead(system, _blank(rows, horizon), horizon, reach, _branch(generator))
    if sequential is None or not isinstance(method, Filter):
        blocks = _by_calls(method, ahead, rows, chosen, generator)
    else:
        run = Run(bound, rows.y, mean, 0, generator, lambda rows: None)
        blocks = _by_one_pass(method, ahead, run, chosen)
    for first, series in blocks:
        yield ahead.checked(torch.tensor(first), series)


@dataclass(frozen=True)
class _Ahead:
    """What forecasts run on: the record without its observations, and the rows within `reach`."""

    system: StateSpace
    blank: Rows
    horizon: int
    reach: int
    generator: Randomness

    def leads(self, start: int) -> int:
        return min(self.horizon, self.reach - 1 - start)

    def checked(self, starts: Tensor, series: Series) -> Hindcast:
        """`series` (..., S, up to horizon, m), with NaN for the leads out of reach."""
        rows = starts.unsqueeze(-1) + torch.arange(1, self.horizon + 1)
        beyond = (rows >= self.reach).unsqueeze(-1).to(self.blank.y.device)
        full = {}
        for name, values in series.items():
            values = torch.nn.functional.pad(values, (0, 0, 0, self.horizon - values.shape[-2]))
            if not (finite := values.isfinite() | beyond).all():
                *_, start, lead, _ = (~finite).nonzero()[0].tolist()
                raise DivergenceError(
                    f"The forecast from row {int(starts[start])} stopped being finite at lead "
                    f"{lead + 1}. The model probably blew up: shorten its time step or the horizon."
                )
            full[name] = values.masked_fill(beyond, torch.nan)
        return Hindcast(starts, full["mean"], full.get("var"))


def _by_one_pass(
    method: Filter, ahead: _Ahead, run: Run, starts: list[int]
) -> Iterator[tuple[list[int], Series]]:
    run, axis = method.prepare(replace(run, y=run.y[..., : starts[-1] + 1, :])), run.time_axis
    waiting: list[Belief] = []
    row = done = found = 0  # the rows filtered, and the starts forecast from and reached
    for beliefs in method.beliefs(run):
        count = next(iter(beliefs.values())).shape[axis]
        here = starts[found : bisect_left(starts, row + count)]
        if here:
            index = torch.tensor(here, device=run.y.device) - row
            waiting.append({k: value.index_select(axis, index) for k, value in beliefs.items()})
        row, found = row + count, found + len(here)
        size = max(value.numel() for value in beliefs.values()) // count
        # A system that looks its rows up by an int cannot have different rows in one batch.
        most = 1 if _counts_rows(ahead.system) else -(-_BLOCK // size)
        if found - done < most and found < len(starts):
            continue
        joined = {k: torch.cat([each[k] for each in waiting], axis) for k in waiting[0]}
        for first in range(done, found, most):
            block = starts[first : min(first + most, found)]
            belief = {k: x.narrow(axis, first - done, len(block)) for k, x in joined.items()}
            yield block, _forecast(method, ahead, run, block, belief)
        waiting, done = [], found


def _counts_rows(system: StateSpace) -> bool:
    noise, takes = system.model_noise, system.dynamics_takes | system.observe_takes
    return "time" in takes.names or (noise is not None and noise.varies)


def _forecast(method: Filter, ahead: _Ahead, run: Run, starts: list[int], belief: Belief) -> Series:
    """The forecasts (..., S, leads, m) from a `belief` whose last batch axis holds the `starts`."""
    axis, first = run.time_axis, starts[0]
    finite = summarise(method.report(belief))["mean"].isfinite().all(-1)
    for place, time in enumerate(starts if not finite.all() else ()):
        check_finite(finite[..., place, None], f"{type(method).__name__}'s estimate", BLOW_UP, time)
    lanes = ahead.blank.take(torch.tensor(starts), ahead.horizon + 1)
    # Nothing is observed, so the observation error, which may vary by row, plays no part.
    system = ahead.system.replace(obs_noise=1.0).along(lanes.timeline(first))
    system = system.expecting(lanes.y.shape[-1], axis + 1)
    mean = run.prior_mean.unsqueeze(-2).expand(*lanes.y.shape[:-2], -1)
    run = Run(system, lanes.y, mean, first, ahead.generator, run.progress)
    leads = []
    for time in range(first, first + max(ahead.leads(first), 1)):
        steps = ahead.leads(first) > 0  # from the last row, only the shapes are needed
        belief = method.forecast(run, belief, time) if steps else belief
        leads.append(_observed(method, run, belief, time + steps))
    return {name: torch.stack([lead[name] for lead in leads], -2) for name in leads[0]}


def _observed(method: Filter, run: Run, belief: Belief, time: int) -> Series:
    """The `mean` and `var` (..., m) of what `belief` would show at row `time`."""
    system, report = run.system, method.report(belief)
    if "members" in report:
        return summarise({"members": system.measure(report["members"], time)})
    if "var" in report and _selects(system):
        return {name: system.measure(report[name], time) for name in ("mean", "var")}
    # Every filter reports its forecast of a row, even an empty one.
    blank = run.observation(run.y[..., 0, :], time)
    fit = summarise(method.analyse(run, dict(belief), blank)[1])
    return {
        name: fit[f"predicted_{name}"] for name in ("mean", "var") if f"predicted_{name}" in fit
    }


def _by_calls(
    method: Method, ahead: _Ahead, rows: Rows, starts: list[int], generator: Randomness
) -> Iterator[tuple[list[int], Series]]:
    """For any method: carry its state from start to start, and on through rows of NaN.

    A window's `predicted_mean` ignores the observations early in that window, so the forecast is
    read off the estimate of the state.
    """
    system, state = ahead.system, State(0)
    for start in starts:
        estimate = method(system, rows[state.time : start + 1], state=state, generator=generator)
        state, time = estimate.state, start + 1
        blank = ahead.blank[time : time + max(ahead.leads(start), 1)]
        if ahead.leads(start) > 0:
            estimate = method(system, blank, state=state, generator=ahead.generator)
        else:  # only the shapes are needed
            time = start
        bound = system.along(blank.timeline(time))
        means = estimate.mean[..., -len(blank) :, :].unbind(-2)
        series = {"mean": torch.stack([bound.measure(x, t) for t, x in enumerate(means, time)], -2)}
        if estimate.var is not None and _selects(system):
            series["var"] = system.measure(estimate.var[..., -len(blank) :, :])
        elif estimate.predicted_var is not None:
            series["var"] = estimate.predicted_var[..., -len(blank) :, :]
        yield [start], {name: values.unsqueeze(-3) for name, values in series.items()}


def _selects(system: StateSpace) -> bool:
    """Whether `observe` picks out variables, and so their variances too."""
    return type(system.observe) in (Identity, Selection)


def _blank(rows: Rows, horizon: int) -> Rows:
    """`rows` with nothing observed, and the last repeated for `horizon` more."""
    index = torch.arange(len(rows) + horizon, device=rows.y.device).clamp(max=len(rows) - 1)
    longer = replace(rows, y=rows.y[..., :1], numbers=None).map(lambda part: part[..., index, :])
    nothing = rows.y.new_full((), torch.nan).expand(*longer.y.shape[:-1], rows.y.shape[-1])
    if rows.numbers is None:
        return replace(longer, y=nothing)
    return replace(
        longer, y=nothing, numbers=rows.numbers[..., :1] + torch.arange(len(index)).to(index)
    )


def _chosen(starts: Any, count: int) -> list[int]:
    if starts is None or isinstance(starts, slice):
        chosen = list(range(count)[starts or slice(None)])
    else:
        chosen = as_tensor(starts, "starts").double().flatten().tolist()
    if not chosen or chosen != sorted(set(chosen) & set(range(count))):
        raise InputError(f"starts must be rows from 0 to {count - 1}, in rising order.")
    return [int(start) for start in chosen]


def _branch(generator: Randomness) -> Randomness:
    """A stream for the forecasts, which leaves the filter the draws that it would have alone."""
    if isinstance(generator, Sequence):
        return [_branch(each) for each in generator]  # type: ignore[misc]
    source = generator if isinstance(generator, torch.Generator) else torch.default_generator
    return seeded(zlib.crc32(source.get_state().numpy().tobytes()), device=source.device)
