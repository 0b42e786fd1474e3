"""Checks of a filter that need no truth: its innovations, the observations minus their forecast."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.core.angles import whole_turns
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.estimate import Estimate
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.scores.calibration import check_burn_in

_FALSE_ALARM = 1e-6


class DivergenceWarning(RuntimeWarning):
    """A filter is much further from the observations than its own variances allow."""


class InnovationStatistics(NamedTuple):
    """Time means (..., m) for each observed quantity; NaN for one that was never observed.

    Attributes:
        rows: How many rows observed it.
        bias: The mean innovation, which should be 0.
        chi_square: The mean square innovation over its predicted variance, which should be 1.
            None if the method predicts no variance.
        obs_var, forecast_var: Desroziers's estimates of the variances of the observation error and
            of the observed forecast's error. They agree with those assumed if the gain is right.
    """

    rows: Tensor
    bias: Tensor
    chi_square: Tensor | None
    obs_var: Tensor
    forecast_var: Tensor


def innovation_statistics(
    estimate: Estimate, system: StateSpace, y: Tensor | Rows, burn_in: int = 0
) -> InnovationStatistics:
    """The statistics, after `burn_in` rows, of the `estimate` made from `system` and `y`.

    If `observe` takes inputs or times, give `y` as `Rows.of(y, inputs, times)`.
    """
    rows = Rows.of(y)
    innovation, present = _innovations(estimate, system, rows)
    system = system.along(rows.timeline(_first_time(estimate)))
    check_burn_in(burn_in, innovation.shape[-2])
    count = present[..., burn_in:, :].sum(-2)

    def mean(values: Tensor) -> Tensor:
        return values[..., burn_in:, :].sum(-2) / count

    analysed = _at_each_row(system.measure, estimate.filter_mean, estimate, system)
    increment = _short_way(analysed - estimate.predicted_mean, system)
    squares = None if estimate.predicted_var is None else _squares(innovation, estimate, system)
    return InnovationStatistics(
        count,
        mean(innovation),
        None if squares is None else mean(squares),
        mean((innovation - increment) * innovation),
        mean(increment * innovation),
    )


def divergence(
    estimate: Estimate,
    system: StateSpace,
    y: Tensor | Rows,
    window: int = 20,
    factor: float = 2.0,
    warn: bool = True,
) -> Tensor:
    """Whether (..., T) the filter had lost the observations over the `window` rows up to each.

    That is so if their mean chi-square passes both `factor` and the level that independent Gaussian
    innovations pass by chance once in a million windows. With `warn`, a `DivergenceWarning` names
    the first such row. An error well below the observations' own cannot be seen this way.
    """
    window, factor = check_count("window", window), check_positive("factor", factor)
    if estimate.predicted_var is None:
        raise InputError("This method predicts no variance, so its innovations cannot be judged.")
    innovation, present = _innovations(estimate, system, Rows.of(y))
    rows = _squares(innovation, estimate, system).detach().sum(-1), present.sum(-1).double()
    total, count = (
        torch.nn.functional.pad(row, (window - 1, 0)).unfold(-1, window, 1).sum(-1) for row in rows
    )
    rarity = -math.log(_FALSE_ALARM)
    by_chance = count + 2 * (count * rarity).sqrt() + 2 * rarity  # Laurent and Massart's bound
    lost = total > torch.maximum(factor * count, by_chance)
    if warn and lost.any():
        row, *entry = lost.movedim(-1, 0).nonzero()[0].tolist()
        where = f" in batch entry {tuple(entry)}" if entry else ""
        warnings.warn(
            f"The filter seems to have diverged by time {_first_time(estimate) + row}{where}: its "
            f"squared innovations are {(total / count)[(*entry, row)]:.1f} times what it expects. "
            "Use more inflation, members, localisation or model noise, or check obs_noise.",
            DivergenceWarning,
            stacklevel=2,
        )
    return lost


def _innovations(estimate: Estimate, system: StateSpace, rows: Rows) -> tuple[Tensor, Tensor]:
    """The innovations (..., T, m), zero where nothing was observed; and where something was."""
    predicted = estimate.predicted_mean
    y = rows.y.to(predicted)
    if y.shape[-2:] != predicted.shape[-2:]:
        shapes = f"{tuple(y.shape)}, but the estimate was made from {tuple(predicted.shape)}"
        raise InputError(f"y has shape {shapes}. Give the same observations.")
    present = ~y.isnan().expand_as(predicted)
    return _short_way(y.nan_to_num() - predicted, system) * present, present


def _short_way(differences: Tensor, system: StateSpace) -> Tensor:
    periods = system.periods(differences)
    return differences if periods is None else differences - whole_turns(differences, periods)


def _squares(innovation: Tensor, estimate: Estimate, system: StateSpace) -> Tensor:
    def obs_var(rows: Tensor, time: int) -> Tensor:
        return system.obs_noise.at(time).diagonal(rows).expand_as(rows)

    assert estimate.predicted_var is not None  # the callers have checked
    total = estimate.predicted_var + _at_each_row(obs_var, innovation, estimate, system)
    return innovation.square() / total


def _at_each_row(
    function: Callable[[Tensor, int], Tensor], rows: Tensor, estimate: Estimate, system: StateSpace
) -> Tensor:
    first = _first_time(estimate)
    if system.is_autonomous:
        return function(rows, first)
    return torch.stack([function(row, t) for t, row in enumerate(rows.unbind(-2), first)], dim=-2)


def _first_time(estimate: Estimate) -> int:
    return estimate.state.time - estimate.mean.shape[-2]
