"""The smoother's backward pass, in square-root information form.

What the later rows say of a state is carried back as misfits: a matrix (..., n + 1, p) such that
[d, 1] times it is standard normal, where d is the state's difference from its filtered mean. The
smoothed state is the filtered one after one more Kalman update by these. Nothing is subtracted and
no covariance is inverted, so it needs no model noise (Mayne's two-filter form).
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.methods.kalman.parallel import (
    CHECKED,
    agree,
    blocks,
    compose,
    condense,
    merge,
    scan_pays,
)
from hybrida.methods.kalman.update import condition, has_exact_observations, stack, variances
from hybrida.methods.method import Run, Series
from hybrida.numerics.factors import divide, triangularise, variance_root
from hybrida.numerics.matrices import identity
from hybrida.numerics.native import CannotCompile, Loop
from hybrida.numerics.random import normal
from hybrida.numerics.scan import Parts, scan

_KEPT = ("root", "misfit", "carry", "noise")

_SHARPEST = 1e-13
"""The least error, as a share of the forecast's, that the pass allows an observation or a step.

It keeps information finite where there is no noise at all.
"""


class Cycle(NamedTuple):
    """One cycle of a filter, with the operator's `slope` (..., n, m) and the `inflation` used."""

    forecast: Belief
    analysis: Belief
    observation: Observation
    fit: Series
    slope: Tensor | None
    inflation: Tensor | None


def keep(run: Run, cycle: Cycle) -> Series:
    """What the pass needs of a row: its own misfits, and the step that led to it."""
    forecast, analysis, observation, fit, gain, inflation = cycle
    assert gain is not None
    change = (analysis["mean"].double() - forecast["mean"]).unsqueeze(-2)
    root = analysis["root"].expand(*change.shape[:-2], -1, -1)
    residual = observation.residuals(fit["predicted_mean"].unsqueeze(-2))
    misfit = torch.cat([gain.expand(*root.shape[:-1], -1), change @ gain - residual], -2)
    if has_exact_observations(run):
        var = run.system.obs_noise.at(observation.time).diagonal(observation.values).double()
        var = var + _SHARPEST**2 * fit["predicted_var"].detach().double()
        present = observation.present
        misfit = misfit * (present * torch.where(present, var, 1).rsqrt()).unsqueeze(-2)
    else:
        misfit = condense(observation.whiten(misfit))
    nothing = root.new_zeros(())  # the first row has no step before it
    slope, noise = (forecast.get(name, nothing).expand_as(root) for name in ("slope", "noise"))
    if inflation is not None:  # it counts as model noise; below 1, as a damping of the step
        damping, excess = inflation.where(inflation < 1, 1), inflation.where(inflation >= 1, 1)
        added = variance_root(excess.square() - 1) * forecast["root"]
        slope, noise = damping * slope, triangularise(stack(added, damping * noise))
    return {"root": root, "misfit": misfit, "carry": stack(slope, -change), "noise": noise}


def smooth(
    run: Run, series: Series, later: Tensor | None = None, draws: int = 0, native: bool = False
) -> tuple[Series, Tensor]:
    """Revise the filter's `series`, which holds what `keep` gave.

    Args:
        later: The misfits (..., n + 1, n + 1) of the last state, from rows after these.
        draws: How many whole trajectories to draw, as the series `ensemble`.
        native: Try a native loop first.

    Returns:
        The smoothed series, and the misfits of the state before the first row.
    """
    roots, own, carries, noises = (series.pop(name).movedim(-3, 0) for name in _KEPT)
    floors = _SHARPEST * series["forecast_var"].detach().movedim(-2, 0).double().sqrt()
    if later is None:
        later = roots.new_zeros(*own.shape[1:-1], own.shape[-2])
    steps = roots, own, carries, noises, floors
    found = _natively(later, *steps, keep=bool(draws)) if native else None
    later, change, var, *misfits = found or _by_blocks(run, later, *steps, keep=bool(draws))
    mean = series["mean"]
    smoothed = {"mean": mean + change.movedim(0, -2), "var": var.movedim(0, -2)}
    if draws:
        path = torch.cat([own, *misfits], -1), carries, stack(noises, floors.diag_embed())
        paths = _draw(run, draws, _revise(roots[:1], misfits[0][:1]), *(x[1:] for x in path))
        smoothed["ensemble"] = mean.unsqueeze(-2) + paths
    smoothed = {name: values.to(mean.dtype).contiguous() for name, values in smoothed.items()}
    return series | {"filter_mean": mean} | smoothed, later


def _by_blocks(run: Run, later: Tensor, *steps: Tensor, keep: bool) -> list[Tensor]:
    """The first misfits; each row's change of mean and variance; and with `keep`, its misfits."""
    results = []
    for rows in reversed(blocks(run)):
        roots, own, carries, noises, floors = (part[rows] for part in steps)
        misfits = _by_scan(own, carries, noises, later, roots) if scan_pays(run) else None
        if misfits is None:
            misfits = _by_loop(own, carries, stack(noises, floors.diag_embed()), later)
        later, misfits = misfits[0], misfits[1:]
        change, root = _revise(roots, misfits)
        results.append([change.squeeze(-2), variances(root), *[misfits] * keep])
    return [later, *(torch.cat(parts) for parts in zip(*results[::-1], strict=True))]


def _natively(later: Tensor, *steps: Tensor, keep: bool) -> list[Tensor] | None:
    """The same as `_by_blocks`, or None if it cannot be compiled."""

    def step(carry: Series, row: Series) -> tuple[Series, Series]:
        root, own, slope, noise, floor = row.values()
        change, root = _revise(root, carry["misfit"])
        before = _row_back(own, slope, stack(noise, floor.diag_embed()), carry["misfit"])
        revised = {"change": change.squeeze(-2), "var": variances(root)}
        return {"misfit": before}, revised | (carry if keep else {})

    axes, named = later.ndim - 2, dict(zip((*_KEPT, "floor"), steps, strict=True))
    with suppress(CannotCompile):
        loop = Loop(step, {"misfit": later}, {k: x[-1] for k, x in named.items()}, axes=axes)
        rows = {name: part.movedim(0, axes) for name, part in named.items()}
        first, series = loop({"misfit": later}, rows, backwards=True)
        return [first["misfit"], *(part.movedim(axes, 0) for part in series.values())]
    return None


def _row_back(own: Tensor, carry: Tensor, noise: Tensor, later: Tensor) -> Tensor:
    """The misfits of the state before a row, from the row's `own` and those from `later` rows."""
    return condense(_step_back(torch.cat([own, later], -1), carry, noise))


def _step_back(misfit: Tensor, carry: Tensor, noise: Tensor) -> Tensor:
    """The misfits of a state, given those of the next: [state, 1] `carry` plus `noise`."""
    p = misfit.shape[-1]
    factor = triangularise(stack(noise @ misfit[..., :-1, :], identity(p, misfit)), p)
    return divide(compose(carry, misfit), factor)


def _by_loop(own: Tensor, carries: Tensor, noises: Tensor, later: Tensor) -> Tensor:
    """The misfits (T + 1, ...) from later rows, for the row before a block and each row of it."""
    misfits = [later]
    for misfit, carry, noise in reversed(list(zip(own, carries, noises, strict=True))):
        misfits.append(_row_back(misfit, carry, noise, misfits[-1]))
    return torch.stack(misfits[::-1])


def _by_scan(
    own: Tensor, carries: Tensor, noises: Tensor, later: Tensor, roots: Tensor
) -> Tensor | None:
    """The same by a parallel scan, or None if that has lost digits."""
    n = roots.shape[-1]

    def apply(state: Parts, step: Parts) -> Parts:
        misfit, carry = step[0].split_with_sizes([step[0].shape[-1] - n, n], -1)
        return [condense(torch.cat([misfit, _step_back(state[0], carry, step[1])], -1))]

    last = condense(torch.cat([own[-1], later], -1)).unsqueeze(0)
    steps = [torch.cat([own[:-1], carries[1:]], -1).flip(0), noises[1:].flip(0)]
    totals = scan(apply, lambda one, two: merge(two, one), steps, [last])[0]
    totals = torch.cat([totals.flip(0), last])
    misfits = torch.cat([_step_back(totals, carries, noises), later.unsqueeze(0)])
    with torch.no_grad():
        at = slice((len(own) - 1) % CHECKED, None, CHECKED)
        stepped = torch.cat([own[at], misfits[1:][at]], -1)
        sound = agree(_revise(roots[at], totals[at]), _revise(roots[at], stepped))
    return misfits if sound else None


def _revise(root: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (..., 1, n) and root of a state about zero with this `root`, given `misfit`."""
    factor, links, root = condition(root, root @ misfit[..., :-1, :])
    return -divide(misfit[..., -1:, :], factor) @ links, root


def _draw(
    run: Run, count: int, first: Parts, misfit: Tensor, carry: Tensor, noise: Tensor
) -> Tensor:
    """Paths (..., T, count, n), each state drawn given the one before and all rows from its own."""
    shape = (*run.y.shape[:-1], count, run.system.n)
    white = normal(shape, noise, run.generator).movedim(-3, 0)
    paths = first[0] + white[:1] @ first[1]
    if len(carry):
        factor, links, root = condition(noise, noise @ misfit[..., :-1, :])
        carry = carry - divide(compose(carry, misfit), factor) @ links

        def apply(state: Parts, step: Parts) -> Parts:
            return [state[0] @ step[0] + step[1]]

        steps = carry[..., :-1, :], carry[..., -1:, :] + white[1:] @ root
        later = scan(apply, lambda a, b: [a[0] @ b[0], *apply(a[1:], b)], steps, [paths])
        paths = torch.cat([paths, *later])
    return paths.movedim(0, -3)
