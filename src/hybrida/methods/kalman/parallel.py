"""The Kalman filter of a linear system as a parallel scan, in square-root form.

A step observes a state x and then moves it. It is held as a `matrix` (..., n + 1, p + n) and the
root of its `noise` (..., n, n). Of [x, 1] `matrix`, the first p entries are misfits that are
standard normal, and the others are the next state's mean. Two steps in turn are again such a step
(Sarkka and Garcia-Fernandez, "Temporal Parallelization of Bayesian Smoothers").
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.timeline import Row
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.linear import affine_map, is_linear
from hybrida.methods.kalman.update import (
    Conditioned,
    has_exact_observations,
    noise_root,
    stack,
    variances,
)
from hybrida.methods.method import Run, Series
from hybrida.methods.series import RowStack
from hybrida.numerics.factors import FLOOR, divide, triangularise
from hybrida.numerics.matrices import identity
from hybrida.numerics.scan import Parts, scan
from hybrida.numerics.transforms import transformed

Piece = tuple[Series, Belief]
"""The series of some rows in turn, and the belief after them."""

Shortcut = Callable[[Filter, Run, Belief, slice], list[Piece]]
"""Filters a block of rows from a belief, or as many of its first rows as it can."""

_BLOCK = 2**19
"""The numbers in one matrix of each row of a block."""

CHECKED = 8
"""Every this many rows, the scan's state is checked against one step from the row before."""


def scan_pays(run: Run) -> bool:
    """Whether a scan, at three times the arithmetic, beats the overhead of a loop over the rows."""
    *batch, rows, _ = run.y.shape
    if rows < 32 or run.y.is_meta or transformed():
        return False
    work = torch.Size(batch).numel() * (run.system.n + 3) ** 3
    return work <= (25_000 if run.y.is_cpu else 10**7) and not has_exact_observations(run)


def takes_rows_at_once(run: Run) -> bool:
    """Whether the system of `run` can take many rows as one batch, at no more than their cost."""
    system = run.system
    if system.needs_row_number or run.y.is_meta or transformed():
        return False
    spacing = system.timeline and system.timeline.spacing
    if spacing and spacing.gaps and system.dynamics_takes.interval is not None:
        # An equation would take the steps of the longest gap at every row.
        usual = max(spacing.gaps[len(spacing.gaps) // 2], system.dynamics_takes.interval)
        return spacing.longest <= 20 * usual
    return True


def scan_serves(run: Run) -> bool:
    """Whether the system of `run` is linear, can take all its rows at once, and gains by it."""
    linear = is_linear(run, "dynamics") and is_linear(run, "observe")
    return linear and takes_rows_at_once(run) and scan_pays(run)


def blocks(run: Run, first: int = 0) -> list[slice]:
    """The rows of `run` from `first` on, in blocks of like size that bound a scan's memory."""
    *batch, rows, m = run.y.shape
    size = max(64, _BLOCK // (torch.Size(batch).numel() * (run.system.n + m) ** 2))
    count = -(-(rows - first) // size)
    edges = [first + (rows - first) * i // count for i in range(count + 1)]
    return [slice(a, b) for a, b in pairwise(edges)]


def in_blocks(method: Filter, run: Run, belief: Belief | None, shortcut: Shortcut) -> Piece:
    """What `method`'s cycle gives row by row. The rows that `shortcut` leaves are looped over."""
    parts = []
    for rows in [slice(0, 1), *blocks(run, 1)]:
        pieces = shortcut(method, run, belief, rows) if belief and rows.start else []
        done = rows.start + sum(series["mean"].shape[-2] for series, _ in pieces)
        belief = pieces[-1][1] if pieces else belief
        if done < rows.stop:
            pieces.append(loop_over(method, run, belief, slice(done, rows.stop)))
        parts += [series for series, _ in pieces]
        belief = pieces[-1][1]
        run.progress(rows.stop - rows.start)
    assert belief is not None
    return joined(run, parts), belief


def joined(run: Run, parts: list[Series]) -> Series:
    """`parts` end to end. They are emptied, so that no series is held twice for long."""
    if len(parts) == 1:
        return parts[0]
    return {k: torch.cat([each.pop(k) for each in parts], run.time_axis) for k in list(parts[0])}


def loop_over(method: Filter, run: Run, belief: Belief | None, rows: slice) -> Piece:
    """Those `rows` of `run`, one cycle after another."""
    stacked, part = RowStack(run.time_axis), run.y[..., rows, :]
    for observation in replace(run, y=part, start=run.start + rows.start).observations():
        belief, row = method.cycle(run, belief, observation)
        stacked.append(row)
    assert belief is not None
    return stacked.series(), belief


def by_scan(method: Filter, run: Run, belief: Belief, rows: slice) -> list[Piece]:
    """Scan for the forecasts of `rows`, and analyse them all at once, with time as a batch axis.

    Gives nothing where a scan goes wrong: if the model blows up, or grows for long without noise.
    """
    system, dtype, y = run.system, run.y.dtype, run.y[..., rows, :].double()
    now, before = _stretch(run, rows.start, rows.stop), _stretch(run, rows.start - 1, rows.stop - 1)
    observation = Observation.of(y, system.obs_noise, now)
    like = y.new_zeros(()).expand(*y.shape[:-1], system.n)

    def each_row(matrix: Tensor) -> Tensor:
        return matrix.expand(*y.shape[:-1], *matrix.shape[-2:])

    gain, shift = affine_map(run, "observe", like, now)
    misfit = stack(observation.whiten(each_row(gain)), -observation.departures(shift))
    slope, offset = affine_map(run, "dynamics", like, before)
    carry = each_row(torch.cat([slope, offset], -2))
    noise = like.new_zeros(system.n, system.n)
    if system.model_noise is not None:
        noise = noise_root(run, "model_noise", system.model_noise.at(before), like)
    misfit, carry, moved_noise = (x.movedim(-3, 0) for x in (misfit, carry, each_row(noise)))

    def moved(mean: Tensor, root: Tensor, at: slice) -> Parts:
        return compose(mean, carry[at]), stack(root @ carry[at, ..., :-1, :], moved_noise[at])

    mean, root = moved(belief["mean"].double()[None, ..., None, :], belief["root"][None], slice(1))
    first = [mean, triangularise(root)]
    steps = [torch.cat([condense(misfit[:-1]), carry[1:]], -1), moved_noise[1:]]
    later = scan(_apply, merge, steps, first)
    mean, root = (torch.cat(pair).movedim(0, -3) for pair in zip(first, later, strict=True))

    forecast = {"mean": mean.squeeze(-2), "root": root, "slope": slope, "noise": noise}
    analysis, fit = method.analyse(run, forecast, observation)
    with torch.no_grad():
        ends, starts = slice(CHECKED, None, CHECKED), slice(CHECKED - 1, -1, CHECKED)
        last = analysis["mean"].unsqueeze(-2), analysis["root"]
        before_mean, before_root = (x.movedim(-3, 0)[starts] for x in last)
        stepped = moved(before_mean, before_root, ends)
        scanned = [x.movedim(-3, 0)[ends] for x in (mean, root)]
        if not (agree(scanned, stepped) and fit["log_likelihoods"].isfinite().all()):
            return []
    series = {f"forecast_{k}": x for k, x in method.report(forecast).items()}
    series = {k: x.to(dtype) for k, x in (series | method.report(analysis)).items()}
    mean, root = analysis["mean"][..., -1, :], analysis["root"][..., -1, :, :]
    return [(series | fit, {"mean": mean.to(dtype, copy=True), "root": root.clone()})]


def _stretch(run: Run, first: int, stop: int) -> Row:
    """Those rows of `run` as one, whose tensors have time as their last batch axis."""
    timeline, time = run.system.timeline, run.start + first
    like = run.y[..., first:stop, :1]
    numbers = torch.arange(time, time + stop - first, device=like.device).unsqueeze(-1)
    columns = {"number": numbers.expand(like.shape)}
    if timeline is None:
        return Row(time, columns)
    rows = slice(time - timeline.start, time - timeline.start + stop - first)
    columns |= {k: x[..., rows, :] for k, x in timeline.columns.items()}
    return Row(time, columns, timeline.spacing)


def compose(rows: Tensor, matrix: Tensor) -> Tensor:
    """Apply the affine `matrix` (..., n + 1, q) to `rows` (..., r, n), whose last is the offset."""
    slope, offset = matrix.split_with_sizes([matrix.shape[-2] - 1, 1], -2)
    return rows @ slope + pad(offset, (0, 0, rows.shape[-2] - 1, 0))


def condense(misfit: Tensor) -> Tensor:
    """At most n + 1 misfits with the same sum of squares as `misfit` (..., n + 1, p)."""
    return misfit if misfit.shape[-1] <= misfit.shape[-2] else triangularise(misfit.mT).mT


def _take(rows: Tensor, root: Tensor, step: Parts) -> tuple[Tensor, Tensor, Tensor]:
    """Take `step` from a state with this `root`, whose mean is the affine map `rows` (..., r, n).

    Returns the whitened misfits (..., r, p), and the next state's mean and root in the same form.
    """
    (matrix, noise), n = step, root.shape[-1]
    p = matrix.shape[-1] - n
    joint = stack(root @ matrix[..., :-1, :], identity(p + n, root)[:p], pad(noise, (p, 0)))
    factor, links, root = Conditioned.of(joint, p)
    misfit, mean = compose(rows, matrix).split_with_sizes([p, n], -1)
    white = divide(misfit, factor)
    return white, mean - white @ links, root


def _apply(state: Parts, step: Parts) -> Parts:
    return _take(state[0], state[1], step)[1:]


def merge(one: Parts, two: Parts) -> Parts:
    """The step that does `one` and then `two`."""
    matrix, noise = one
    n = noise.shape[-1]
    misfit, carry = matrix.split_with_sizes([matrix.shape[-1] - n, n], -1)
    white, carry, noise = _take(carry, noise, two)
    return torch.cat([condense(torch.cat([misfit, white], -1)), carry], -1), noise


def agree(one: Parts, other: Parts) -> bool:
    """Whether two series of means (T, ..., 1, n) and roots are the same, up to rounding."""
    if not len(one[0]):
        return True
    std, other_std = (variances(each[1]).sqrt().unsqueeze(-2) for each in (one, other))
    room = 1e-9 * std + 1e6 * FLOOR
    near = (one[0] - other[0]).abs() <= room + 1e-13 * one[0].abs().amax(0)
    return bool((near & ((std - other_std).abs() <= room)).all())
