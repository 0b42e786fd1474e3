"""A long record of a nonlinear system, cut into stretches that are filtered side by side.

A filter forgets where it started. So each stretch first starts from a guess of its own, and in each
later sweep from where the one before it ended. Once two sweeps end alike in every stretch, the
guesses are forgotten, and the last sweep is the filter's result to rounding. So are its
derivatives, which forget at the same rate. The first stretch of each sweep is exact in any case,
so where the filter is slow to forget, the plain loop carries on from there.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.core.timeline import Timeline
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.parallel import Piece, loop_over, takes_rows_at_once
from hybrida.methods.kalman.update import variances
from hybrida.methods.method import Run
from hybrida.numerics.factors import FLOOR
from hybrida.numerics.random import normal, seeded

_FEWEST_ROWS, _LEAD = 200, 4
"""Fewer rows leave no time to forget. The plain loop takes the first few, to narrow the guess."""


def lanes_pay(run: Run) -> bool:
    """Whether `run` is long, and its cycle so small that a batch of them costs little more."""
    system = run.system
    if run.y.shape[-2] <= _FEWEST_ROWS or not takes_rows_at_once(run):
        return False
    weights = sum(each.numel() for each in system.parameters())
    work = run.y.shape[:-2].numel() * ((system.n + run.y.shape[-1]) ** 3 + system.n * weights / 10)
    return work <= (20_000 if run.y.is_cpu else 10**7) and _is_torch(run)


def _is_torch(run: Run) -> bool:
    """Whether autograd follows the model. One outside torch probably loops over its batch."""
    system = run.system
    parts = (system.dynamics_takes.source, system.observe_takes.source)
    if any(getattr(part, "is_costly", False) for part in parts):
        return False
    x = run.prior_mean.detach().unsqueeze(-2).requires_grad_()
    try:
        with torch.enable_grad():
            return system.measure(system.step(x, run.start), run.start).requires_grad
    except Exception:  # the plain loop raises whatever is the model's fault
        return False


def by_lanes(method: Filter, run: Run, belief: Belief, rows: slice) -> list[Piece]:
    """Filter `rows` of `run` from `belief`, or only as many of the first as sweeps made exact."""
    count, axis = rows.stop - rows.start - _LEAD, run.time_axis
    lanes = math.isqrt(count // run.y.shape[:-2].numel()) if run.y.is_cpu else math.isqrt(count)
    if lanes < 8:
        return []
    lanes = min(range(lanes, lanes * 5 // 4), key=lambda k: count // k + count % k)
    length = count // lanes
    first = rows.stop - lanes * length
    pieces = [loop_over(method, run, belief, slice(rows.start, first))]
    if (ends := _guesses(pieces[0][1], lanes)) is None:
        return pieces
    record = {
        name: x.narrow(axis, first, lanes * length).unflatten(axis, (lanes, length))
        for name, x in run.once("cycles", run.cycle_tensors).items()
    }
    for sweep in range(lanes // 2):
        left = lanes - sweep
        starts = {name: x.narrow(axis, 0, left) for name, x in ends.items()}
        before = {name: x.narrow(axis, min(sweep, 1), left) for name, x in ends.items()}
        stretches = {name: x.narrow(axis, sweep, left) for name, x in record.items()}
        try:
            series, ends = loop_over(method, _side_by_side(run, stretches), starts, slice(0, None))
        except Exception:  # a guess may be a state that the model refuses
            break
        if not all(x.isfinite().all() for x in (series["log_likelihoods"], *ends.values())):
            break  # and nothing of it is kept, since a NaN would reach the gradient
        digits = _digits_apart(ends, before)
        kept = left if sweep and digits.max() <= 0 else 1
        pieces.append(
            (
                {k: x.narrow(axis, 0, kept).flatten(axis, axis + 1) for k, x in series.items()},
                {k: x.select(axis, kept - 1).clone() for k, x in ends.items()},
            )
        )
        too_slow = sweep and digits.median() > 13 * (1 - (sweep - 1) / (lanes // 2))
        if kept > 1 or too_slow:
            break
    return pieces


def _guesses(belief: Belief, lanes: int) -> Belief | None:
    """`belief` itself, and then beliefs near it that differ from each other in every variable.

    Only then does agreement show forgetting. None if a variable has no spread to differ by.
    """
    mean, root = belief["mean"].unsqueeze(-2), belief["root"].unsqueeze(-3)
    std = variances(root.detach()).sqrt()
    if not (std > 1e6 * FLOOR).all():
        return None
    shifts = normal((2, lanes, mean.shape[-1]), root, seeded(0)) / 4
    shifts[:, 0] = 0
    moved = (mean + std * shifts[0]).to(mean.dtype)
    return {"mean": moved, "root": root * shifts[1].exp().unsqueeze(-2)}


def _side_by_side(run: Run, stretches: dict[str, Tensor]) -> Run:
    """The run whose last batch axis holds `stretches`, which are cut from its `cycle_tensors`."""
    system, y = run.system, stretches.pop("y")
    if stretches:
        rows = {k: torch.cat([x[..., :1, 0, :], x[..., 1, :]], -2) for k, x in stretches.items()}
        spacing = system.timeline.spacing if system.timeline else None
        system = system.along(Timeline(0, rows, spacing))
    return replace(run, system=system, y=y, start=1)


@torch.no_grad()
def _digits_apart(one: Belief, other: Belief) -> Tensor:
    """By how many powers of ten (...) two beliefs differ more than rounding explains."""
    eps = torch.finfo(one["mean"].dtype).eps
    std, size = variances(one["root"]).sqrt(), one["mean"].abs().amax(-2, keepdim=True)
    room = eps**0.75 * std + 16 * eps * size + FLOOR
    cov, other_cov = (each["root"].mT @ each["root"] for each in (one, other))
    covs = (cov - other_cov).abs() / (room.unsqueeze(-1) * (std + FLOOR).unsqueeze(-2))
    means = (one["mean"] - other["mean"]).abs() / room
    return torch.maximum(means, covs.minimum(covs.mT).amax(-1)).amax(-1).log10()
