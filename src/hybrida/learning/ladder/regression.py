"""Linear autoregressions on a regular record, in closed form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.learning.baselines import interpolate_gaps
from hybrida.learning.ladder.blueprint import Blueprint, Model
from hybrida.learning.ladder.table import Table

_ORDERS = (1, 2, 3, 4, 5, 6, 9, 13, 25)
_MOST_VARIABLES = 32


class Samples(NamedTuple):
    """Standardised states and inputs `z` (N, n + k), their times `t` (N, 1), and what came next.

    That is the columns `y` (N, m) and the inputs `u` (N, k) of the next row.
    """

    z: Tensor
    t: Tensor
    y: Tensor
    u: Tensor


def samples(table: Table, order: int) -> Samples:
    """Each row that has `order` rows before it. Gaps among those are interpolated.

    An interpolated value has seen what follows it, so rows next to a gap are left out if enough
    others remain.
    """
    parts, whole, z, u, t = [], [], table.z, table.u, table.t
    for e, first, end in table.spans:
        if end - first > order:
            filled = interpolate_gaps(z[e, first:end])
            lags = filled.unfold(0, order, 1)[:-1].flip(-1).mT.flatten(1)
            now, later = slice(first + order - 1, end - 1), slice(first + order, end)
            parts.append((torch.cat([lags, u[e, now]], -1), t[e, now], filled[order:], u[e, later]))
            whole.append(~(z[e, now] + z[e, later])[:, table.varies].isnan().any(-1))
    kept = torch.cat(whole)
    kept = kept if kept.sum() >= 0.1 * len(kept) + 3 else torch.ones_like(kept)
    return Samples(*(torch.cat(part)[kept] for part in zip(*parts, strict=True)))


def features(model: Model, data: Samples) -> Tensor:
    """What the network of `model` gets (N, ...) for each of the samples."""
    calendar = model.dynamics.calendar
    return data.z if calendar is None else torch.cat([data.z, calendar.features(data.t)[:, 1:]], -1)


class _Fit(NamedTuple):
    """Weights (m, terms) with the constant's last, the errors' covariance, and what it costs."""

    weights: Tensor
    cov: Tensor
    cost: float


def _least_squares(x: Tensor, y: Tensor) -> _Fit:
    """Ordinary least squares, priced by Akaike's criterion as corrected for small samples."""
    (count, terms), m = x.shape, y.shape[-1]
    weights = torch.linalg.solve(x.mT @ x + 1e-8 * count * torch.eye(terms), x.mT @ y).mT
    errors = y - x @ weights.mT
    cov = errors.mT @ errors / count + 1e-10 * torch.eye(m)
    free = max(count - terms - m - 1, 1e-3)
    cost = count * cov.logdet() + m * count * (count + terms) / free
    return _Fit(weights, cov * count / max(count - terms, 1), float(cost))


def _shrunk(x: Tensor, y: Tensor, groups: Tensor, spread: Tensor) -> _Fit:
    """Ridge regression whose penalties maximise the evidence (MacKay, 1992), priced by that.

    Args:
        groups: For each equation and term (m, terms), the group whose penalty it shares.
        spread: (terms,), each weight's prior standard deviation relative to its group's.
    """
    x, count = x * spread, len(x)
    gram, moments, member = x.mT @ x, y.mT @ x, torch.nn.functional.one_hot(groups).double()
    penalty, var = torch.full_like(moments, 4.0), y.var(0).clamp(min=1e-10).unsqueeze(-1) / 4
    for _ in range(15):
        used = penalty, var
        root = torch.linalg.cholesky(gram / var.unsqueeze(-1) + penalty.diag_embed())
        cov = torch.cholesky_inverse(root)
        weights = (cov @ moments.unsqueeze(-1)).squeeze(-1) / var
        known, errors = 1 - penalty * cov.diagonal(0, -2, -1), y - x @ weights.mT
        pooled = [(each.unsqueeze(-2) @ member).mT for each in (known, weights.square())]
        penalty = (member @ ((pooled[0] + 1e-3) / (pooled[1] + 1e-6))).squeeze(-1).clamp(1e-2, 1e6)
        left = (count - known.sum(-1, keepdim=True)).clamp(min=1)
        var = (errors.square().sum(0).unsqueeze(-1) / left).clamp(min=1e-10)
    penalty, var = used
    cost = (errors.square().sum(0) / var[:, 0]).sum() + count * var.log().sum()
    cost += (penalty * weights.square() - penalty.log()).sum()
    cost += 2 * root.diagonal(0, -2, -1).log().sum()
    errors = errors / left.mT.sqrt()
    return _Fit(weights * spread, errors.mT @ errors + 1e-10 * torch.eye(len(var)), float(cost))


def _groups(widths: dict[str, int], m: int, trend: int) -> tuple[Tensor, Tensor]:
    """The arguments of `_shrunk`. A column's own lags weigh more than others', and early ones most.

    That is the Minnesota prior (Litterman, 1986).
    """
    other = (
        torch.arange(widths["state"] + widths["modulated"]) % m != torch.arange(m)[:, None]
    ).long()
    lag = torch.arange(widths["state"]) // m
    lagged, modulated = other.split([widths["state"], widths["modulated"]], -1)
    sizes = torch.tensor([widths["inputs"], widths["calendar"] - trend, trend])
    middle = torch.tensor([4, 5, 6]).repeat_interleave(sizes).expand(m, -1)
    groups = torch.cat([lagged + 2 * (lag > 0), middle, 7 + modulated, torch.full((m, 1), 9)], -1)
    spread = torch.ones(groups.shape[-1], dtype=torch.float64)
    spread[: len(lag)] = lag.clamp(min=1) ** -0.5
    return groups, spread


def _radius(weights: Tensor, n: int) -> float:
    """How fast the fastest mode grows in a row, for the `weights` (m, terms) of the next row."""
    companion = torch.cat([weights[:, :n], torch.eye(n - len(weights), n)])
    return float(torch.linalg.eigvals(companion).abs().max())


def fit_linear(
    table: Table, harmonics: int, trend: bool, shrink: bool = True, modulated: bool = False
) -> Model:
    """A vector autoregression with a season, perhaps a `trend`, and the inputs.

    With `shrink`, the evidence chooses the order and the penalties. Without it, this is the
    textbook's model: least squares, and Akaike's criterion.
    """
    m, shortest = table.m, max(end - first for _, first, end in table.spans) // 4
    longest = min(_MOST_VARIABLES // m, table.count // (4 * m if shrink else 8 * m), shortest)
    orders = [order for order in _ORDERS if order <= max(1, longest)]

    def fit(table: Table, order: int, data: Samples) -> tuple[Model, _Fit]:
        options = {"form": "step", "modulated": modulated}
        parts = {"options": options, "harmonics": harmonics, "trend": int(trend)}
        model = Model.start(Blueprint.of(table, "Autoregressive", m * order, **parts), table, True)
        z = torch.cat([data.z[:, : m * order], data.z[:, data.z.shape[1] - table.k :]], -1)
        x = model.dynamics.terms(features(model, data._replace(z=z)))
        x = torch.nn.functional.pad(x, (0, 1), value=1.0)
        if shrink:
            return model, _shrunk(x, data.y, *_groups(model.dynamics.widths, m, int(trend)))
        return model, _least_squares(x, data.y)

    data = samples(table, orders[-1])  # the same rows for every order, so that costs compare
    fits = {order: fit(table, order, data)[1] for order in orders}
    stable = [o for o in orders if _radius(fits[o].weights, m * o) < 1 + 1 / table.count]
    order = min(stable or orders, key=lambda order: fits[order].cost)
    data = samples(table, order)
    direct = direct_effects(table, data.z, data.u, data.y)
    rest = table.of(table.rows.y - table.u @ direct.mT)
    model, found = fit(rest, order, samples(rest, order))
    n, rule = model.blueprint.n, model.dynamics.rule
    rule.weight.copy_(found.weights[:, :-1] - torch.eye(m, rule.in_features))
    rule.bias.copy_(found.weights[:, -1])
    factor = torch.block_diag(torch.linalg.cholesky(found.cov), torch.zeros(n - m, n - m))
    model.set_noise(rest, factor, 1e-4 * found.cov.diag())
    model.set_prior(model.dynamics.mean, (3 * model.dynamics.std).square())
    return model.with_direct(direct, table)


def direct_effects(table: Table, others: Tensor, u: Tensor, y: Tensor) -> Tensor:
    """What (m, k) a row's standardised inputs add to its own columns; zero unless significant.

    That is found by regressing the standardised `y` (N, m) on `u` (N, k) and the `others`.
    """
    x, none = torch.nn.functional.pad(others, (0, 1), value=1.0), y.new_zeros(table.m, table.k)
    if not table.k or len(x) < 2 * (x.shape[1] + table.k):
        return none
    without, found = _least_squares(x, y), _least_squares(torch.cat([x, u], -1), y)
    if found.cost > without.cost - math.log(len(x)) * table.k * table.m:
        return none
    return found.weights[:, -table.k :] * table.scales[1].unsqueeze(-1)
