"""Fitting an `Autoregressive` by Levenberg-Marquardt steps on a filter's innovations.

This is the filter-error method (Ljung, "System Identification"). The derivatives of the
innovations by all weights are carried through the filter with its gains held fixed, which gives
the Gauss-Newton matrix for little more than the cost of a gradient. That matrix also tells how
well each weight is known, so the terms that the data do not need are shrunk to zero (automatic
relevance determination; MacKay, 1992). The noises follow the disturbance smoother's score.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from hybrida.core.covariance import Scaled
from hybrida.core.errors import DivergenceError
from hybrida.core.rows import Rows
from hybrida.core.timeline import Row
from hybrida.learning.ladder.blueprint import Model
from hybrida.learning.ladder.table import Table
from hybrida.methods.kalman import UnscentedKalmanFilter
from hybrida.methods.kalman.backward import Cycle
from hybrida.methods.method import Run, Series
from hybrida.numerics.matrices import matvec

_BLOCK = 2**21
"""The numbers in the derivatives of the rows that are worked on at once."""
_LEAST_NOISE = 1e-9
_SPARSITY = 4.0
"""Scales the penalties that maximise the evidence, which alone would keep many needless terms."""
_NEURON_PENALTY = 2.0
_UNSURE = 0.05
"""The share of a step's variance under the weights' errors that joins the model noise.

Most of it is a slight change of coordinates, which does not build up from step to step.
"""


class _Recording(UnscentedKalmanFilter):
    def _keep(self, run: Run, cycle: Cycle) -> Series:
        root = cycle.forecast["root"]
        return {"cov": root.mT @ root}


class _Pass(NamedTuple):
    """What a filter found in the lanes (L, T). All but `mean` is standardised.

    `white` (L, T, m, m) whitens the innovations, and is zero for what is missing or does not count.
    """

    loss: float
    mean: Tensor
    innovations: Tensor
    white: Tensor
    gain: Tensor


class _Slopes(NamedTuple):
    """The Gauss-Newton matrix, the way downhill, and the factor that each noise should grow by.

    `pushes` (S, n, P) are some of the steps' derivatives by the weights.
    """

    curvature: Tensor
    descent: Tensor
    ratios: Tensor
    pushes: Tensor


def linear_layers(model: Model) -> list[nn.Linear]:
    """The layers that hold all the weights of `model`; the rule is the last."""
    return [layer for layer in (model.dynamics.neurons, model.dynamics.rule) if layer is not None]


def weights_of(model: Model) -> list[Tensor]:
    """The weights that are fitted."""
    return [weight for layer in linear_layers(model) for weight in (layer.weight, layer.bias)]


def per_row(layers: list[nn.Linear], calls: list[tuple[nn.Module, Tensor, Tensor]]) -> Tensor:
    """Each row's own gradient (..., weights), from each call's layer, input and output gradient."""
    parts = []
    for layer in layers:
        own = [call[1:] for call in calls if call[0] is layer]
        given, back = (torch.stack(each, -2) for each in zip(*own, strict=True))
        parts += [(back.mT @ given).flatten(-2), back.sum(-2)]
    return torch.cat(parts, -1)


@dataclass(frozen=True)
class _Problem:
    model: Model
    table: Table
    lanes: Rows
    counted: Tensor

    def run(self, weights: Tensor, noises: Tensor) -> _Pass | None:
        """Give the model these `weights` and variances (n + m,), and filter; None if it fails."""
        model, (n, m) = self.model, (self.model.blueprint.n, self.table.m)
        vector_to_parameters(weights.clone(), weights_of(model))
        model.set_noise(self.table, noises[:n].sqrt(), noises[n:])
        try:
            found = _Recording()(model.system, self.lanes)
        except DivergenceError:
            return None
        std, seen = model.dynamics.std, (~self.lanes.y.isnan()).double()
        cov = found.extras["cov"] / (std * std.unsqueeze(-1))
        obs = model.system.obs_noise.diagonal(std[:m]) / std[:m].square()
        total = cov[..., :m, :m] * seen.unsqueeze(-1) * seen.unsqueeze(-2)
        root = torch.linalg.cholesky_ex(total + (obs * seen + 1 - seen).diag_embed()).L
        white = torch.linalg.solve_triangular(root, seen.diag_embed(), upper=False)
        innovations = ((self.lanes.y - found.predicted_mean) / std[:m]).nan_to_num()
        assert found.log_likelihoods is not None
        loss = -float(found.log_likelihoods[self.counted].sum())
        counted = white * self.counted[..., None, None]
        return _Pass(loss, found.mean, innovations, counted, cov[..., :m] @ white.mT @ white)

    def step_slopes(self, mean: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """The steps' derivatives from `rows`, by state (L, T, n, n) and weights (L, T, n, P)."""
        system, std, timeline = self.model.system, self.model.dynamics.std, self.lanes.timeline()
        assert timeline is not None
        row = Row(0, {k: v[:, rows] for k, v in timeline.columns.items()}, timeline.spacing)
        layers, calls = linear_layers(self.model), []
        hooks = [
            layer.register_forward_hook(lambda own, given, out: calls.append((own, given[0], out)))
            for layer in layers
        ]
        with torch.enable_grad():  # one copy of each state for each variable that is differentiated
            x = mean[:, rows, None].repeat(1, 1, len(std), 1).requires_grad_()
            total = (system.step(x, row) / std).diagonal(0, -2, -1).sum()
            slope, *back = torch.autograd.grad(total, [x, *(call[2] for call in calls)])
        for hook in hooks:
            hook.remove()
        found = [(own, x.detach(), b) for (own, x, _), b in zip(calls, back, strict=True)]
        return slope * std, per_row(layers, found)

    def slopes(self, found: _Pass, size: int) -> _Slopes:
        """Differentiate the pass `found`, for which the model holds its `size` weights."""
        (lanes, count, n, m), white = found.gain.shape, found.white
        residuals = matvec(white, found.innovations)
        kept = torch.eye(n) - nn.functional.pad(found.gain, (0, n - m))
        moved, steps, pushes = white.new_zeros(lanes, n, size), [], []
        curvature, descent = white.new_zeros(size, size), white.new_zeros(size)
        block = max(1, _BLOCK // moved.numel())
        for rows in (slice(first, first + block) for first in range(0, count, block)):
            slope, pushed = self.step_slopes(found.mean, rows)
            steps.append(slope)
            pushes.append(pushed[self.counted[:, rows]][::8].clone())
            columns = []
            for carry, push in zip(
                (slope @ kept[:, rows]).unbind(1), pushed.unbind(1), strict=True
            ):
                columns.append(moved[:, :m])
                moved = torch.baddbmm(push, carry, moved)
            jacobian = (white[:, rows] @ torch.stack(columns, 1)).flatten(0, 2)
            jacobian = jacobian[used := white[:, rows].diagonal(0, -2, -1).flatten() != 0]
            curvature.addmm_(jacobian.mT, jacobian)
            descent += residuals[:, rows].flatten()[used] @ jacobian
        ratios = self.noise_ratios(found, torch.cat(steps, 1), kept)
        return _Slopes(curvature, descent, ratios, torch.cat(pushes))

    def noise_ratios(self, found: _Pass, slope: Tensor, kept: Tensor) -> Tensor:
        """Each disturbance's smoothed square over the one expected (Durbin and Koopman, 2012)."""
        lanes, count, n, m = found.gain.shape
        precision = found.white.mT @ found.white
        pulls = precision @ found.innovations.unsqueeze(-1)
        carry, fresh = slope @ kept, nn.functional.pad(precision, (0, n - m, 0, n - m))
        new = nn.functional.pad(pulls, (0, 0, 0, n - m))
        pull, info = [slope.new_zeros(lanes, n, 1)], [slope.new_zeros(lanes, n, n)]
        for t in range(count - 1, 0, -1):
            pull.append(torch.baddbmm(new[:, t], carry[:, t].mT, pull[-1]))
            info.append(torch.baddbmm(fresh[:, t], carry[:, t].mT, info[-1] @ carry[:, t]))
        later, known = torch.stack(pull[::-1], 1), torch.stack(info[::-1], 1)
        gain = slope @ found.gain
        squares = torch.cat([later, pulls - gain.mT @ later], -2).squeeze(-1).square()
        parts = known, precision + gain.mT @ known @ gain
        expected = torch.cat([part.diagonal(0, -2, -1) for part in parts], -1)
        weight = self.counted.unsqueeze(-1).expand_as(squares).double().clone()
        if self.lanes.times is not None:
            weight[..., :n] *= nn.functional.pad(self.lanes.times.diff(), (0, 1)).unsqueeze(-1)
        return ((weight * squares).sum((0, 1)) + 1e-9) / ((weight * expected).sum((0, 1)) + 1e-9)


def _relevance(slopes: _Slopes, weights: Tensor, penalty: Tensor, fixed: int) -> Tensor:
    """The penalties that the quadratic model of the loss asks for, but for the first `fixed`."""
    curvature, pull = slopes.curvature, slopes.descent + slopes.curvature @ weights
    shared = curvature[:fixed, fixed:]  # the weights whose penalty stays are integrated out
    link = torch.linalg.solve(curvature[:fixed, :fixed] + penalty[:fixed].diag(), shared)
    pull = pull[fixed:] - pull[:fixed] @ link
    curvature = curvature[fixed:, fixed:] - shared.mT @ link
    own = penalty[fixed:].clamp(max=1e3)  # a term that was dropped may come back
    for _ in range(30):
        cov = torch.linalg.inv(curvature + own.diag())
        known = (1 - own * cov.diag()).clamp(min=1e-12)
        own = (_SPARSITY * known / ((cov @ pull).square() + 1e-20)).clamp(1e-2, 1e10)
    return torch.cat([penalty[:fixed], own])


def noises_of(model: Model, table: Table) -> Tensor:
    """The standardised variances (n + m,) of the model noise in a row, and of the observations."""
    system, std = model.system, model.dynamics.std
    own = model.noise.diagonal(std) * table.interval / std.square()
    return torch.cat([own, system.obs_noise.diagonal(std[: table.m]) / std[: table.m].square()])


def descend(
    model: Model, table: Table, iterations: int, prune_from: int | None, length: int = 48
) -> None:
    """Improve the weights and noises of `model` in place, until that no longer pays.

    Args:
        iterations: The most passes of the filter.
        prune_from: The pass from which needless terms are shrunk; None for never.
        length: The rows in a lane. Long ones take longer, and show slow drifts better.
    """
    problem = _Problem(model, table, *table.lanes(length, 10 if table.count > 60 else 2))
    weights, noises = parameters_to_vector(weights_of(model)), noises_of(model, table)
    fixed = len(weights) - sum(weight.numel() for weight in weights_of(model)[-2:])
    neuron = torch.arange(len(weights)) < fixed
    centre, penalty = weights * neuron, torch.where(neuron, _NEURON_PENALTY, 1.0).double()
    if (found := problem.run(weights, noises)) is None:
        raise DivergenceError("The filter blew up with the model that the fit starts from.")
    damping, share, stale, idle = 1e-4, 1.0, True, 0
    pace, moves = torch.ones_like(noises), torch.zeros_like(noises)
    for iteration in range(iterations):
        if stale:
            slopes, stale = problem.slopes(found, len(weights)), False
            if prune_from is not None and iteration >= prune_from:
                penalty = _relevance(slopes, weights - centre, penalty, fixed)
            # The ratio alone converges slowly, so a variance that keeps its course speeds up.
            same = slopes.ratios.log() * moves > 0
            pace = torch.where(same, 1.7 * pace, (pace / 3).clamp(min=1)).clamp(max=20)
        moves = (pace * slopes.ratios.log()).clamp(-1.6, 1.6)
        scale = slopes.curvature.diag()
        matrix = slopes.curvature + (penalty + damping * (scale + scale.mean() / 100)).diag()
        step = torch.linalg.solve(matrix, slopes.descent - penalty * (weights - centre))
        trial = weights + share * step, (noises * moves.exp()).clamp(_LEAST_NOISE, 10)
        new = problem.run(*trial)
        price = penalty * ((trial[0] - centre).square() - (weights - centre).square()) / 2
        # A term that has just been dropped must not pay for any step at all.
        gain = -torch.inf if new is None else found.loss - new.loss - price.clamp(min=-2).sum()
        if new is not None and gain > 0:
            (weights, noises), found, stale = trial, new, True
            damping, share = damping / 2.5, min(1.0, 2 * share)
        else:
            damping, share, pace = max(8 * damping, 1e-5), share / 2, pace / 3
        idle = idle + 1 if abs(gain) < 1.5 else 0
        if idle >= 2 and prune_from is not None and iteration <= prune_from:
            prune_from, idle = iteration, 0
        if idle >= 2 or share < 0.05:
            break
    vector_to_parameters(weights.clone(), weights_of(model))
    cov = torch.linalg.inv(slopes.curvature + penalty.diag())
    unsure = (slopes.pushes @ cov * slopes.pushes).sum(-1).nanmean(0).nan_to_num().clamp(min=0)
    model.set_noise(table, (noises[: -table.m] + _UNSURE * unsure).sqrt(), noises[-table.m :])


def rescale_noise(model: Model, table: Table) -> None:
    """Scale the model noise by the likelihood of long lanes, where a very small one still shows."""
    lanes, counted = table.lanes(500, 40)
    scales, noise = torch.tensor([0.12, 0.25, 0.5, 1, 2]).double(), model.noise
    each = Scaled(noise, scales.view(-1, 1, 1).expand(-1, len(counted), 1))
    lanes = lanes.map(lambda part: part.expand(len(scales), -1, -1, -1))
    try:
        found = model.filter(model.system.replace(model_noise=each), lanes).log_likelihoods
    except DivergenceError:
        return
    assert found is not None
    totals = found[:, counted].sum(-1)
    # The rows were fitted, which favours too little noise: take the most that is about as good.
    noise.factor.mul_(scales[totals > totals.max() - 2][-1])
