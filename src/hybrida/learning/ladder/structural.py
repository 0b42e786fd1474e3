"""Fitting a `Level` by maximum likelihood."""

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from hybrida.core.covariance import Diagonal
from hybrida.learning.ladder.blueprint import Blueprint, Model
from hybrida.learning.ladder.calendar import fit_calendar
from hybrida.learning.ladder.regression import direct_effects
from hybrida.learning.ladder.table import Table, previous
from hybrida.surrogates import Season

_MOST_VARIABLES, _WORK = 22, 1.5e6
_FIRST = torch.tensor([-0.5, -3.0, -2.5, -0.7], dtype=torch.float64)
"""The logarithms of the noise of level, slope, waves and observations, over the rows' change."""


def _steps(model: Model, table: Table) -> Tensor:
    """The typical change (m,) over one row, apart from the calendar's, in standard deviations."""
    calendar = model.dynamics.calendar
    z = table.z - (0 if calendar is None else calendar(table.t) / table.scales[1])
    before, gap = previous(z, table.t)
    change = ((z - before).square() * table.interval / gap).nanmean((0, 1))
    return change.nan_to_num(1.0).sqrt().clamp(min=1e-5)


def fit_persistence(table: Table) -> Model:
    """The forecast that repeats the last observation."""
    model = Model.start(Blueprint.of(table, "Level", table.m), table)
    step = _steps(model, table)
    model.set_noise(replace(table, noise=None), step, 1e-6 * step.square())
    return model


def fit_climatology(table: Table) -> Model:
    """The forecast that is the mean for that time of the year or the day, whatever came before."""
    harmonics = min(6, table.count // (8 * len(table.periods))) if table.periods else 0
    parts = {"harmonics": harmonics, "options": {"forgets": True}}
    model = Model.start(Blueprint.of(table, "Level", table.m, **parts), table)
    calendar, (mean, std) = model.dynamics.calendar, table.scales
    left = table.rows.y - (0 if calendar is None else calendar(table.t))
    model.dynamics.mean.copy_(mean := left.nanmean((0, 1)).nan_to_num())
    spread = ((left - mean) / std).square().nanmean((0, 1)).nan_to_num(1.0).clamp(min=1e-10)
    model.set_noise(table, spread.sqrt(), 1e-6 * spread)
    return model


def fit_level(
    table: Table, harmonics: int, trend: bool, start: Model | None = None, search: bool = True
) -> Model:
    """A level with a season of `harmonics` and perhaps a `trend`.

    A `start` lends its noises, which a `search` then improves.
    """
    m, whole = table.m, ~table.z[..., table.varies].isnan().any(-1)
    du, dz = (part[whole].nan_to_num().diff(dim=0) for part in (table.u, table.z))
    direct = direct_effects(table, du[:, :0], du, dz)
    table = table.of(table.rows.y - table.u @ direct.mT)
    room = max(0, (_MOST_VARIABLES // m - 1 - trend) // 2)
    waves = min(len(Season(table.periods, harmonics).waves), room)
    n = m * (1 + trend + 2 * waves)
    model = Model.start(
        Blueprint.of(table, "Level", n, harmonics=harmonics, trend=int(trend)), table
    )
    dynamics, system = model.dynamics, model.system
    if dynamics.calendar is not None:
        fit_calendar(dynamics.calendar, table)
    step, var = _steps(model, table), table.scales[1].square()
    counts = torch.tensor([1, trend, 2 * waves])
    spread = torch.stack([torch.full_like(step, 10), 0.3 * step, 0.3 * step])
    model.set_prior(dynamics.mean, (spread.square() * var).repeat_interleave(counts, 0).flatten())

    def noises(logs: Tensor) -> tuple[Tensor, Tensor]:
        stds = logs.exp() * step
        return stds[:3].repeat_interleave(counts, 0).flatten(), stds[3].square()

    logs, evaluations = _FIRST.unsqueeze(-1).expand(-1, m), 20 if n <= 16 else 8
    if start is not None and start.blueprint.n == n and start.log_noises is not None:
        logs, evaluations = start.log_noises, evaluations // 3 * search
    # A few variances are well known from the latest rows, and these matter most.
    most = max(200, int(_WORK / (n + 3) ** 3))
    spans = table.spans[-max(1, most * len(table.spans) // table.count) :]
    most = min(round(most / table.filled), 3 * most)
    rows = table.stretches([(e, max(a, b - most), b) for e, a, b in spans])

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = torch.tensor(values).view(4, m).requires_grad_()
        factor, obs = noises(logs)
        model.set_noise(table, factor, obs.detach())
        own = system if table.noise is not None else system.replace(obs_noise=Diagonal(obs * var))
        # The weak prior keeps a short record from setting a variance to zero.
        loss = 0.05 * (logs - _FIRST.unsqueeze(-1)).square().sum()
        likelihood = model.filter(own, rows).log_likelihood
        assert likelihood is not None
        loss = loss - likelihood.sum()
        return loss.item(), torch.autograd.grad(loss, logs)[0].flatten().numpy()

    if evaluations:
        options = {"maxfun": evaluations, "gtol": 0.2, "ftol": 1e-5}
        how = {"jac": True, "method": "L-BFGS-B", "bounds": [(-9.0, 2.0)] * logs.numel()}
        with torch.enable_grad():
            found = minimize(cost, logs.flatten().numpy(), options=options, **how)
        logs = torch.tensor(found.x).view(4, m)
    model.set_noise(table, *noises(logs))
    return replace(model, log_noises=logs).with_direct(direct, table)
