"""Fitting a `Gated` recurrence, whose simulation is off by an autoregressive error."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrida.learning.ladder.blueprint import Blueprint, Model
from hybrida.learning.ladder.table import Table, latest
from hybrida.surrogates.dense import zero_linear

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
    """Maximise the likelihood of each error given the one before. A `start` is carried on.

    A row's own inputs may also act on it directly.
    """
    m = table.m
    blueprint = Blueprint.of(table, "Gated", m + _STORES, options={"memory": 10.0, "bounded": True})
    model = Model.start(blueprint, table) if start is None else copy.deepcopy(start)
    net, steps = model.dynamics, _STEPS if start is None else 2 * _STEPS // 3
    end = max(end for *_, end in table.spans)
    z, t = ((table.rows.y - net.mean[:m]) / net.std[:m])[:, :end], table.t[:, :end]
    seen, last = ~z.isnan(), pad(latest(z), (0, 0, 1, -1), value=-1)
    source = last.clamp(min=0)
    gap = (t - t.expand_as(z).gather(1, source)) / table.interval
    rows = gap.masked_fill(last < 0, 1e6).clamp(min=1e-3).float()
    # In standard units, single precision is enough and is twice as fast.
    own = copy.deepcopy(net).float().requires_grad_()
    own.mean.zero_(), own.std.fill_(1), own.input_mean.zero_(), own.input_std.fill_(1)
    own.direct = zero_linear(table.k, m, bias=False).float()
    net.input_mean.copy_(table.input_scales[0]), net.input_std.copy_(table.input_scales[1])
    u = table.u[:, :end].float()
    z, gaps, count = z.nan_to_num().float(), None if table.even else t.diff(dim=1), seen.sum((0, 1))

    def loss() -> tuple[Tensor, Tensor]:
        run = own.simulate(own.mean.expand(len(z), -1), u[:, :-1], gaps)[..., :m]
        errors = z - pad(run, (0, 0, 1, 0)) - own.direct(u)
        kept = torch.exp(-rows / own.memory())
        fresh = 1 - kept.square() + 1e-6
        squares = (errors - kept * errors.gather(1, source)).square() / fresh
        var, logs = (
            (part * seen).sum((0, 1)) / count.clamp(min=1) for part in (squares, fresh.log())
        )
        return ((var + 1e-10).log() + logs)[table.varies].sum(), var + 1e-10

    weights = [weight for name, weight in own.named_parameters() if name.endswith("weight")]
    others = [weight for name, weight in own.named_parameters() if not name.endswith("weight")]
    groups = [{"params": weights, "weight_decay": _DECAY}, {"params": others, "weight_decay": 0.0}]
    optimiser = torch.optim.AdamW(groups, _RATE, foreach=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, steps, pct_start=0.1)
    with torch.enable_grad():
        for _ in range(steps):
            optimiser.zero_grad()
            loss()[0].backward()
            torch.nn.utils.clip_grad_norm_(own.parameters(), 1.0)
            optimiser.step()
            schedule.step()
    for name, weight in net.named_parameters():
        weight.copy_(own.get_parameter(name))
    var = loss()[1].double()
    fresh = -var * torch.expm1(-2 / net.memory())
    model.set_noise(table, pad(fresh.sqrt(), (0, _STORES)), 1e-3 * fresh)
    # Observations must not move the stores, which were fitted as a free run.
    model.set_prior(net.mean, torch.cat([var, var.new_full((_STORES,), 1e-14)]) * net.std.square())
    return model.with_direct(net.std[:m, None] * own.direct.weight.double(), table)
