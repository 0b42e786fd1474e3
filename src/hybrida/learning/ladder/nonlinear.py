"""Where the fits of polynomial and neural models start."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from hybrida.learning.ladder.blueprint import Blueprint, Model
from hybrida.learning.ladder.filter_error import (
    descend,
    noises_of,
    per_row,
    rescale_noise,
    weights_of,
)
from hybrida.learning.ladder.regression import features, samples
from hybrida.learning.ladder.table import Table, previous
from hybrida.methods.kalman import KalmanSmoother


def _rate(table: Table) -> float:
    """How far the columns move in a row, in standard deviations and apart from their noise."""
    before, gap = previous(table.z, table.t)
    earlier, _ = previous(before.masked_fill(table.z.isnan(), torch.nan), table.t)
    near, far = ((table.z - each).square().nanmean((0, 1)) for each in (before, earlier))
    rows = (gap / table.interval).masked_fill((table.z + before).isnan(), torch.nan).nanmean((0, 1))
    rates = ((far - near).clamp(min=0) / 3).maximum(near / 20).sqrt() / rows
    return float(rates.nan_to_num().max().clamp(0.01, 1.5))


def _start(table: Table, order: int, harmonics: int, **options: object) -> Model:
    parts = {"options": options, "harmonics": min(harmonics, 2)}
    blueprint = Blueprint.of(table, "Autoregressive", order * table.m, **parts)
    stepped = options.get("form") == "step"
    model = Model.start(blueprint, table, stepped)
    widest = [part.nan_to_num().abs().amax((0, 1)) for part in (table.z, table.u)]
    hidden = widest[0] if stepped else (1.5 * widest[0]).clamp(min=3)
    reach = torch.cat([widest[0], hidden.repeat(order - 1), widest[1]])
    model.dynamics.reach.copy_(1.25 * reach + 0.1)
    return model


def count_weights(table: Table, order: int, degree: int, units: int = 0) -> int:
    """The weights of a model of `table`, apart from its calendar's."""
    size = order * table.m + table.k
    return table.m * (math.comb(size + degree, degree) + units) + units * (size + 1)


def fit_polynomial(table: Table, order: int, degree: int, harmonics: int) -> Model:
    """A differential equation of this `order`, starting from one in which nothing acts."""
    rate, m = _rate(table), table.m
    model = _start(table, order, harmonics, degree=degree, steps=min(3, 1 + int(rate / 0.45)))
    model.dynamics.rate.fill_(rate)
    noise = torch.full((order * m,), 0.2 * rate, dtype=torch.float64)
    noise[-m:] = rate
    model.set_noise(table, noise, torch.full_like(noise[:m], 0.1 * min(rate, 1)))
    descend(model, table, 24 if degree > 1 else 12, 4 if degree > 1 else None)
    return _with_prior(model, table)


def add_neurons(start: Model, table: Table, units: int) -> Model:
    """The polynomial `start`, refitted with neurons. Each begins as a bend along one variable."""
    options = start.blueprint.options | {"units": units}
    model = _start(table, start.blueprint.n // table.m, start.blueprint.harmonics, **options)
    new, old = model.dynamics, start.dynamics
    new.rate.copy_(old.rate)
    new.rule.weight[:, : old.rule.in_features], new.rule.bias[:] = old.rule.weight, old.rule.bias
    size, each = len(new.reach), -(-units // len(new.reach))
    known = torch.cat([table.z.repeat(1, 1, model.blueprint.n // table.m), table.u], -1).flatten(
        0, 1
    )
    low, high = known.nanquantile(known.new_tensor([0.02, 0.98]), 0).nan_to_num()
    variable, place = torch.arange(units) % size, torch.arange(units) // size
    share = (place + 0.25 + torch.rand(units) / 2) / each
    slope = 4 * each / (high - low).clamp(min=1)[variable]
    new.neurons.weight.copy_(slope.unsqueeze(-1) * torch.eye(size)[variable])
    new.neurons.bias.copy_(-slope * torch.lerp(low[variable], high[variable], share.double()))
    noises = noises_of(start, table)
    model.set_noise(table, noises[: -table.m].sqrt(), noises[-table.m :])
    descend(model, table, 18, 2)
    return _with_prior(model, table)


def fit_delay_network(table: Table, order: int, units: int, harmonics: int) -> Model:
    """A network on the last `order` rows: first by regression, then through the filter."""
    model = _start(table, order, harmonics, form="step", units=units)
    model.dynamics.neurons.weight.mul_(2.5)
    model.dynamics.neurons.bias.mul_(2.5)
    data = samples(table, order)
    error = _regress(
        model,
        features(model, data),
        data.y - data.z[:, : table.m],
        60 if table.count > 1000 else 25,
    )
    noise = torch.cat([0.5 * error, (0.1 * error).repeat(order - 1)])
    model.set_noise(table, noise, (0.2 * error).square())
    descend(model, table, 20 if table.count > 1000 else 8, None)
    return model


def _regress(model: Model, z: Tensor, y: Tensor, iterations: int) -> Tensor:
    """Fit the rule to give `y` (N, m) from `z`, by Levenberg-Marquardt. Returns its RMS errors."""
    net, parameters = model.dynamics, weights_of(model)
    size, units = len(net.reach), net.widths["units"]
    held = z[:, :size].clamp(-net.reach, net.reach)

    def errors_at(weights: Tensor) -> Tensor:
        vector_to_parameters(weights.clone(), parameters)
        return y - net.rule(net.terms(z))

    weights, damping = parameters_to_vector(parameters), 1e-2
    errors = errors_at(weights)
    for _ in range(iterations):
        back = net.rule.weight[:, -units:] * net.neurons(held).sigmoid().unsqueeze(-2)
        calls = [
            (net.neurons, held.unsqueeze(-2), back),
            (net.rule, net.terms(z).unsqueeze(-2), torch.eye(net.m).to(z).expand(len(z), -1, -1)),
        ]
        calls = [(own, given.float(), out.float()) for own, given, out in calls]
        jacobian = per_row([net.neurons, net.rule], calls).flatten(0, 1)
        ridge, curvature = errors.square().mean(), (jacobian.mT @ jacobian).double()
        descent = (errors.flatten().float() @ jacobian).double() - ridge * weights
        for _ in range(8):
            diagonal = (ridge + damping * len(z)) * torch.eye(len(weights))
            trial = weights + torch.linalg.solve(curvature + diagonal, descent)
            new = errors_at(trial)
            growth = trial.square().sum() - weights.square().sum()
            if new.square().sum() + ridge * growth < errors.square().sum():
                weights, errors, damping = trial, new, damping / 4
                break
            damping *= 4
        else:
            break
    return errors_at(weights).square().mean(0).sqrt().clamp(min=1e-4)


def refit(start: Model, table: Table) -> Model:
    """A copy of `start`, carried on for a few steps on the more rows of `table`."""
    model = copy.deepcopy(start)
    net = model.dynamics
    smooth = net.form != "step" and not net.is_linear
    long = smooth and table.count > 500
    if long and table.even and net.steps == 1:  # the integrator's own error now counts
        options = model.blueprint.options | {"steps": 2}
        model, net.steps, net.dt = (
            Model(replace(model.blueprint, options=options), model.system),
            2,
            0.5,
        )
    descend(model, table, 5 if smooth else 8, 0 if smooth else None, 160 if long else 48)
    if long:
        rescale_noise(model, table)
    return _with_prior(model, table)


def _with_prior(model: Model, table: Table) -> Model:
    """With many episodes, learn where they begin, by expectation-maximisation."""
    if len(table.spans) >= 8:
        rows = table.stretches([(e, 0, min(end, 16)) for e, _, end in table.spans])
        for _ in range(4):
            found = KalmanSmoother()(model.system, rows)
            assert found.var is not None
            first, least = found.mean[:, 0], (0.02 * model.dynamics.std).square()
            model.set_prior(first.mean(0), first.var(0) + found.var[:, 0].mean(0) + least)
    return model
