"""Tuning a few positive settings of an assimilation on observations alone."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from hybrida.core.errors import DivergenceError
from hybrida.core.estimate import State
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.methods.filter import Filter
from hybrida.methods.method import Method
from hybrida.numerics.random import seeded

_WORTH_A_MOVE = 5e-5
"""Less would chase a variance that no longer matters down towards zero."""


@torch.no_grad()
def prediction_loss(
    method: Method,
    system: StateSpace,
    y: Tensor | Rows,
    lanes: int,
    warm_up: int,
    seed: int = 0,
    start: int = 0,
) -> float:
    """How badly `method` predicts each row of `y` (T, m) from those before; infinite if it fails.

    A filter is judged by its likelihood, and any other method by its squared error, both for
    each observed value. The record is cut into at most `lanes` parts, each scored
    after `warm_up` rows. Its first row is at time `start`. Episodes (E, T, m) are scored whole.
    """
    record = Rows.of(y)
    if record.y.ndim > 2:
        parts, warm_up = record, 0
    else:
        warm_up = min(warm_up, len(record) // 4)
        most = 1 if system.needs_row_number else max(1, len(record) // max(4 * warm_up, 1))
        rows = (len(record) - warm_up) // min(lanes, most)
        starts = torch.arange((len(record) - warm_up) // rows) * rows
        parts = record.numbered(start).take(starts, rows + warm_up)
    y = parts.y
    try:
        generator = seeded(seed, device=y.device)
        estimate = method(system, parts, state=State(start), generator=generator)
    except DivergenceError:
        return math.inf
    if isinstance(method, Filter) and estimate.log_likelihoods is not None:
        count = (~y[..., warm_up:, :].isnan()).sum().clamp(min=1)
        return -float(estimate.log_likelihoods[..., warm_up:].double().sum() / count)
    errors = (estimate.predicted_mean - y).square() / system.obs_noise.at(0).diagonal(y)
    return float(errors[..., warm_up:, :].nanmean()) / 2


def compass_search(
    loss: Callable[[Mapping[str, float]], float], strides: Mapping[str, float], reach: int = 8
) -> dict[str, float]:
    """The factors, one for each name in `strides`, that minimise `loss(factors)`.

    From all ones, each factor in turn is multiplied or divided by its stride while that helps, at
    most `reach` times; then again with the strides' square roots.
    """
    known: dict[tuple[float, ...], float] = {}

    def factors(powers: Mapping[str, float]) -> dict[str, float]:
        return {name: strides[name] ** power for name, power in powers.items()}

    def score(powers: Mapping[str, float]) -> float:
        key = tuple(powers.values())
        if key not in known:
            known[key] = loss(factors(powers))
        return known[key]

    best = dict.fromkeys(strides, 0.0)
    for size in (1.0, 0.5):
        for name in strides:
            for move in (size, -size):
                for _ in range(reach):
                    trial = best | {name: best[name] + move}
                    # While every trial fails, the way out is usually up: more noise, more spread.
                    lost = move > 0 and score(best) == math.inf
                    if not (lost or score(trial) < score(best) - _WORTH_A_MOVE):
                        break
                    best = trial
    return factors(best)
