"""Fitting a `Gated` recurrence, whose simulation is off by an autoregressive error."""

import copy

import torch
from torch import Tensor

from hybrida.learning.ladder.blueprint import Blueprint, Model
from hybrida.learning.ladder.table import Table, previous

_STORES, _STEPS, _RATE, _DECAY = 16, 300, 0.02, 0.3


def simulate(model: Model, table: Table) -> Tensor:
    """The free run (E, T, n) through `table`, up to the last observation."""
    end, net = max(end for *_, end in table.spans), model.dynamics
    first = net.mean.expand(len(table.rows.y), -1)
    assert table.rows.inputs is not None
    gaps = None if table.even else table.t[:, :end].diff(dim=1)
    later = net.simulate(first, table.rows.inputs[:, : end - 1].to(first), gaps)
    return torch.cat([first.unsqueeze(1), later], 1)


def fit_gated(table: Table, start: Model | None = None) -> Model:
    """Maximise the likelihood of each error given the one before. A `start` is carried on."""
    m = table.m
    blueprint = Blueprint.of(table, "Gated", m + _STORES, options={"memory": 10.0})
    model = Model.start(blueprint, table) if start is None else copy.deepcopy(start)
    net, steps = model.dynamics, _STEPS if start is None else 2 * _STEPS // 3
    end = max(end for *_, end in table.spans)
    z, t = ((table.rows.y - net.mean[:m]) / net.std[:m])[:, :end], table.t[:, :end]
    seen, numbers = ~z.isnan(), torch.arange(end).double().unsqueeze(-1)
    source, gap = previous(numbers.where(seen, torch.nan), t)
    rows = (gap / table.interval).masked_fill(source.isnan(), 1e6).clamp(min=1e-3).float()
    source, z = source.nan_to_num().long(), z.nan_to_num().float()
    # In standard units, single precision is enough and is twice as fast.
    own = copy.deepcopy(net).float().requires_grad_()
    own.mean.zero_(), own.std.fill_(1), own.input_mean.zero_(), own.input_std.fill_(1)
    u = ((table.rows.inputs - net.input_mean) / net.input_std)[:, : end - 1].float()
    gaps = None if table.even else t.diff(dim=1)

    def variances() -> Tensor:
        first = own.mean.expand(len(z), -1)
        errors = z - torch.nn.functional.pad(own.simulate(first, u, gaps)[..., :m], (0, 0, 1, 0))
        kept = torch.exp(-rows / own.memory())
        fresh = 1 - kept.square() + 1e-6
        squares = (errors - kept * errors.gather(1, source)).square() / fresh
        count = seen.sum((0, 1)).clamp(min=1)
        var = (squares * seen).sum((0, 1)) / count + 1e-10
        return torch.stack([var, ((fresh.log() * seen).sum((0, 1)) / count).exp()])

    weights = [weight for name, weight in own.named_parameters() if name.endswith("weight")]
    others = [weight for name, weight in own.named_parameters() if not name.endswith("weight")]
    groups = [{"params": weights, "weight_decay": _DECAY}, {"params": others, "weight_decay": 0.0}]
    optimiser = torch.optim.AdamW(groups, _RATE, foreach=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, steps, pct_start=0.1)
    with torch.enable_grad():
        for _ in range(steps):
            optimiser.zero_grad()
            variances().log()[:, table.varies].sum().backward()
            torch.nn.utils.clip_grad_norm_(own.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    for weight, fitted in zip(net.parameters(), own.parameters(), strict=True):
        weight.copy_(fitted)
    var = variances()[0].double()
    fresh = -var * torch.expm1(-2 / net.memory())
    model.set_noise(table, torch.nn.functional.pad(fresh.sqrt(), (0, _STORES)), 1e-3 * fresh)
    # Observations must not move the stores, which were fitted as a free run.
    model.set_prior(net.mean, torch.cat([var, var.new_full((_STORES,), 1e-14)]) * net.std.square())
    return model
