"""How much of a season a record has, and its fit where the departures from it persist."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hybrida.learning.ladder.table import Table, previous
from hybrida.surrogates import Season, SeasonalMean

_MOST_HARMONICS = 6


def _regress(calendar: SeasonalMean, table: Table) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares on the calendar, with autoregressive errors (Cochrane and Orcutt, 1949).

    Returns the standardised weights (m, features), and each column's mean square innovation and
    number of values.
    """
    before, gap = previous(table.z, table.t)
    used = ~(table.z.isnan() | before.isnan())
    weights, errors = [], []
    for column, rows in enumerate(used.unbind(-1)):
        y, last, since = (part[..., column][rows].unsqueeze(-1) for part in (table.z, before, gap))
        now, then = calendar.features(table.t[rows]), calendar.features(table.t[rows] - since)
        since, best = since / (since.median() if len(since) else 1), None
        for memory in (0.0, 0.3, 0.6, 0.8, 0.9, 0.97, 0.995):
            kept = memory**since
            scale = ((1 - kept**2) / (1 - memory**2)).sqrt()
            x, target = (now - kept * then) / scale, (y - kept * last) / scale
            gram = x.mT @ x
            weight = torch.linalg.solve(gram + (1e-3 * gram.diag() + 1e-9).diag(), x.mT @ target)
            error = (target - x @ weight).square().mean() * (2 * scale.log().mean()).exp()
            if best is None or error < best[1]:
                best = weight[:, 0], error
        assert best is not None
        weights.append(best[0])
        errors.append(best[1].nan_to_num())
    return torch.stack(weights), torch.stack(errors), used.sum((0, 1))


def fit_calendar(calendar: SeasonalMean, table: Table) -> None:
    """Fit the weights of `calendar`, on which `start_from` has been called."""
    calendar.scale.copy_(table.scales[1])
    calendar.weight.copy_(_regress(calendar, table)[0].mT[1:])


def count_harmonics(table: Table) -> int:
    """The number of harmonics of each period that an information criterion prefers; 0 for none."""
    costs: dict[int, float] = {}
    for harmonics in range(_MOST_HARMONICS + 1 if table.periods else 0):
        season = Season(table.periods, harmonics)
        if harmonics and (season.size > table.count / 2 or 2 * harmonics > max(table.periods)):
            break
        calendar = SeasonalMean(table.m, season, 1, table.interval).double()
        _, errors, counts = _regress(calendar.start_from(table.rows.y, table.t[..., 0]), table)
        price = (1 + math.log(table.count) / 2) * season.size
        costs[harmonics] = float((counts * (errors + 1e-12).log() + price)[table.varies].sum())
    return min(costs, key=costs.__getitem__, default=0)


def with_evident_periods(table: Table) -> Table:
    """`table` with those of its periods that it shows a cycle of; failing any, with the first."""
    if len(table.periods) < 2:
        return table
    evident = tuple(p for p in table.periods if count_harmonics(replace(table, periods=(p,))))
    return replace(table, periods=evident or table.periods[:1])
