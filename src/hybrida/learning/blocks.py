"""The objective of a field: the exact likelihood of a few rows at a time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybrida.core.covariance import Diagonal
from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import State
from hybrida.core.geometry import Points
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning.objectives import Objective, Outcome
from hybrida.numerics.matrices import cholesky, cholesky_log_det
from hybrida.numerics.random import Randomness, uniform
from hybrida.surrogates.field import Field


class BlockLikelihood(Objective):
    """The negative log-density of a block of rows under a `Field`, with no filter.

    The block's p observed values are jointly normal, so a step costs one factorisation, O(p^3).
    In training the field's laws are drawn from their posterior, and the loss includes the block's
    share of their divergence from the prior. In evaluation it is that of their best estimate.

    Args:
        values: The largest p. A fuller block is thinned to whole cells, most of them near one
            random place and some far from it, so that every distance is represented.
    """

    lanes = 1
    takes_episodes = False

    def __init__(self, values: int = 500) -> None:
        super().__init__()
        self.values = check_count("values", values, 10)
        self.total: int | None = None

    def prepare(self, system: StateSpace, y: Tensor) -> None:
        field = _field_of(system)
        field.start(y)
        self.total = max(1, int((~y[:, field.cells].isnan()).sum()))

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        field, start = _field_of(system), 0 if state is None else state.time
        if self.total is None:
            raise InputError("Call prepare(system, y) with the whole training record first.")
        record = Rows.of(y)
        y = record.y
        system.along(record.timeline(start))  # which refuses inputs and uneven times
        if y.shape[:-2].numel() != 1:
            raise InputError(f"BlockLikelihood takes one record at a time, not {tuple(y.shape)}.")
        if isinstance(generator, Sequence):
            (generator,) = generator
        y = y.reshape(y.shape[-2:])
        times, laws = range(start, start + len(y)), field.laws(self.training, generator)
        noises = [system.obs_noise.at(time) for time in times]
        if not all(isinstance(noise, Diagonal) for noise in noises):
            raise InputError("BlockLikelihood needs independent observation errors.")
        values = y[:, field.cells]
        rows, cells = self._thinned(~values.isnan(), field, generator).nonzero().unbind(-1)
        loss = field.divergence() * (self.training / self.total)
        if len(rows):
            errors = torch.stack([noise.diagonal(y) for noise in noises])[rows, field.cells[cells]]
            means = field.climatology(torch.tensor(times), laws)
            cov = field.covariance(laws, rows, cells) + errors.diag()
            loss = loss + _surprise(values[rows, cells] - means[rows, cells], cov) / len(rows)
        return Outcome(loss, State(times.stop))

    def _thinned(self, present: Tensor, field: Field, generator: Randomness) -> Tensor:
        """`present` (T, c), with at most `values` entries left."""
        if present.sum() <= self.values:
            return present
        places = field.places
        centre, weights = uniform((2, len(places)), places, generator)
        distances = Points(places, field.period).distance(places, places[centre.argmax()])
        order = ((1 + distances) * weights).argsort()
        kept = (present.sum(0)[order].cumsum(0) <= self.values)[order.argsort()]
        return present & kept


def _surprise(departure: Tensor, cov: Tensor) -> Tensor:
    """Minus the log-density of `departure` (p,) under N(0, `cov`), with first derivatives only.

    The derivative with respect to `cov` is known, and is several times cheaper than autograd's.
    """
    with torch.no_grad():
        factor = cholesky(cov.double())
        weights = torch.cholesky_solve(departure.double().unsqueeze(-1), factor).squeeze(-1)
        total = departure.double() @ weights + cholesky_log_det(factor)
        value = ((total + len(cov) * math.log(2 * math.pi)) / 2).to(cov)
        if not (cov.requires_grad or departure.requires_grad):
            return value
        slope = (torch.cholesky_inverse(factor) - weights.outer(weights)).to(cov) / 2
    linear = (slope * cov).sum() + weights.to(cov) @ departure
    return value + (linear - linear.detach())


def _field_of(system: StateSpace) -> Field:
    if not isinstance(system.dynamics, Field):
        name = type(system.dynamics).__name__
        raise InputError(f"BlockLikelihood trains a Field, not {name}: use surrogate=field.")
    return system.dynamics
