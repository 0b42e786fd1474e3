"""The steady state of a linear system that is the same, and observed alike, at every row.

Its covariance settles once the filter has forgotten its start. From there on one gain serves all
rows, and only the means are left to find (Anderson and Moore, "Optimal Filtering", chapter 4).
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.core.estimate import Belief
from hybrida.methods.filter import Filter
from hybrida.methods.kalman.backward import smooth
from hybrida.methods.kalman.linear import affine_map
from hybrida.methods.kalman.parallel import Piece, by_scan, in_blocks, joined
from hybrida.methods.kalman.update import condition, variances
from hybrida.methods.method import Run, Series
from hybrida.numerics.factors import divide
from hybrida.numerics.matrices import identity

_FIRST_TRY = 512
"""The rows after which the filter is first asked whether it has settled; a power of two."""


def filter_linear(method: Filter, run: Run, belief: Belief | None) -> Piece:
    """Filter a system that is declared linear: by a scan, until it has settled if it does."""
    (rows, m), parts, done, stop = run.y.shape[-2:], [], 0, _FIRST_TRY
    may_settle = 4 * stop <= rows and run.system.is_autonomous and m <= 2 * run.system.n
    if may_settle:
        may_settle = bool((run.y.isnan() == run.y[..., :1, :].isnan()).all())
    while may_settle and 4 * stop <= rows:
        series, belief = in_blocks(method, _part(run, done, stop), belief, by_scan)
        parts.append(series)
        if rest := _settled(method, _part(run, stop, rows), belief, series["var"], stop):
            run.progress(rows - stop)
            return joined(run, [*parts, rest[0]]), rest[1]
        done, stop = stop, 2 * stop
    series, belief = in_blocks(method, _part(run, done, rows), belief, by_scan)
    return joined(run, [*parts, series]), belief


def _part(run: Run, first: int, stop: int) -> Run:
    return replace(run, y=run.y[..., first:stop, :], start=run.start + first)


def _settled(method: Filter, run: Run, belief: Belief, var: Tensor, memory: int) -> Piece | None:
    """All the rows of `run` with the gain of its first, or None if that gain still changes.

    `var` (..., T, n) is that of the last rows, of which there were `memory` in all.
    """
    dtype, last = run.y.dtype, belief["mean"].double().unsqueeze(-2)
    forecast = method.forecast(run, belief, run.start - 1)
    slope, offset = affine_map(run, "dynamics", belief["mean"], run.start)
    seen, shift = affine_map(run, "observe", belief["mean"], run.start)
    y, root = run.y.double(), forecast["root"]
    first = run.observation(y[..., 0, :], run.start)
    seen = first.whiten(seen)
    factor, links, _ = condition(root, root @ seen)
    gain = divide(links.mT, factor.mT, upper=False).mT
    retained = identity(run.system.n, gain) - seen @ gain
    with torch.no_grad():
        std, room = variances(root).sqrt().unsqueeze(-2), 1e4 * torch.finfo(dtype).eps
        # What is left of the start after so many rows. Its derivatives fade at the same rate.
        left = torch.linalg.matrix_power(slope @ retained * std.mT / std, memory).abs()
        still = (var[..., -memory // 4 :, :] - var[..., -1:, :]).abs() <= room * var[..., -1:, :]
        if not ((left < 1e-18).all() and still.all()):
            return None
    values = torch.where(first.present.unsqueeze(-2), y, 0)
    drive = offset @ retained + first.whiten(values - shift) @ gain
    means = _faded_sum(torch.cat([last, drive[..., :-1, :]], -2), slope @ retained, memory)
    # One row's covariances and gaps, on an axis that broadcasts along time.
    forecast = {k: x.unsqueeze(-3) for k, x in forecast.items() if k != "mean"}
    forecast["mean"] = means @ slope + offset
    rows = replace(run.observation(y[..., :1, :], run.start), values=values)
    analysis, fit = method.analyse(run, forecast, rows)
    series = {f"forecast_{k}": x for k, x in method.report(forecast).items()}
    series = {k: x.to(dtype) for k, x in (series | method.report(analysis)).items()} | fit
    series = {k: x.expand(*y.shape[:-1], *x.shape[y.ndim - 1 :]) for k, x in series.items()}
    run.once("settled", lambda: memory)
    mean, root = analysis["mean"][..., -1, :], analysis["root"].squeeze(-3)
    return series, {"mean": mean.to(dtype, copy=True), "root": root}


def _faded_sum(x: Tensor, matrix: Tensor, memory: int) -> Tensor:
    """Solve z[k] = z[k - 1] `matrix` + x[k] for x (..., T, n), if `matrix`^`memory` is nil."""
    for power in range(memory.bit_length() - 1):
        x, matrix = x + pad(x[..., : -(2**power), :] @ matrix, (0, 0, 2**power, 0)), matrix @ matrix
    return x


def smooth_linear(run: Run, series: Series) -> Series | None:
    """`smooth` for a filter that settled, with one gain for all but both ends. Else None."""
    memory, rows, axis = run.once("settled", int), run.y.shape[-2], run.time_axis
    if not memory:
        return None
    root, carry, noise = (series[k].select(axis, -1) for k in ("root", "carry", "noise"))
    factor, links, _ = condition(root, root @ carry[..., :-1, :], noise)
    if not (factor.diagonal(0, -2, -1).square() > 1e-6 * variances(factor)).all():
        return None  # the gain divides by the forecast's covariance
    gain = divide(links.mT, factor.mT, upper=False).mT

    def smoothed(first: int, stop: int) -> Series:
        part = {k: x.narrow(axis, first, stop - first) for k, x in series.items()}
        return smooth(_part(run, first, stop), part)[0]

    head, tail = smoothed(0, 2 * memory), smoothed(rows - memory, rows)
    # Each row's revision is the gain times the next one's distance from its forecast.
    mean, moves = series["mean"], -series["carry"][..., memory + 1 : 1 - memory, -1, :].flip(-2)
    edge = (tail["mean"] - tail["filter_mean"])[..., :1, :]
    moves = moves + pad(edge, (0, 0, 0, moves.shape[-2] - 1))
    revised = mean[..., memory:-memory, :] + _faded_sum(moves @ gain, gain, memory).flip(-2)
    middle = {"mean": revised.to(mean.dtype), "var": tail["var"][..., :1, :].expand_as(revised)}
    whole = {k: torch.cat([head[k][..., :memory, :], x, tail[k]], -2) for k, x in middle.items()}
    return {k: x for k, x in series.items() if k in tail} | {"filter_mean": mean} | whole
