"""Learning as the observations arrive, with the weights carried in the filter's ensemble."""

import math
from copy import copy

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.estimate import State
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.core.unknowns import Layout, Unknown
from hybrida.learning.objectives import (
    FilterLikelihood,
    Outcome,
    learnable_weights,
    per_observation,
)
from hybrida.methods.augmentation import Augmented
from hybrida.methods.ensemble.cycle import EnsembleFilter
from hybrida.methods.ensemble.members import anomalies
from hybrida.numerics.random import Randomness, normal


class Online(FilterLikelihood):
    """Each member runs its own weights, which every analysis updates along with the state.

    A call follows one record, and itself writes the weights into the system: no optimiser is
    needed for `dynamics` and `observe`. The loss, the joint filter's negative log-likelihood, has
    a gradient only for the noises. After `eval()` a call is that of `FilterLikelihood`, and changes
    nothing. The members' weights (members, p) are in `weights`.

    Args:
        method: An ensemble filter. Its inflation widens the weights too.
        members: The ensemble's size while learning, which should exceed the number of weights.
        spread: The first standard deviation of a weight; relative, for those that start above 1.
        drift: The same for their random walk from one row to the next. Without it, spurious
            correlations soon leave the weights no spread.
        settle: The rows after which the drift has halved; it falls as 1 / (1 + rows / settle), and
            the system gets the mean weights of about the last fifth of the rows. None keeps the
            drift and gives the latest weights, to follow a system that changes.
    """

    method: EnsembleFilter
    lanes = 1
    by_gradient = False
    weights: Tensor
    scale: Tensor
    seen: Tensor

    def __init__(
        self,
        method: EnsembleFilter,
        members: int = 48,
        spread: float = 0.02,
        drift: float = 0.004,
        settle: int | None = 500,
    ) -> None:
        if not isinstance(method, EnsembleFilter) or not method.likelihood:
            raise InputError(
                "Online learning needs an ensemble filter that gives a likelihood, such as "
                f"ETKF(20), not this {type(method).__name__}."
            )
        super().__init__(method)
        self.members = check_count("members", members, 2)
        self.spread, self.drift = check_positive("spread", spread), check_positive("drift", drift)
        self.settle = None if settle is None else check_count("settle", settle)
        self.register_buffer("weights", torch.zeros(self.members, 0))
        self.register_buffer("scale", torch.zeros(0))
        self.register_buffer("seen", torch.tensor(0))

    @torch.no_grad()
    def prepare(self, system: StateSpace, y: Tensor) -> None:
        start = torch.cat([p.flatten() for p in learnable_weights(system).values()]).to(y)
        self.scale, self.seen = start.abs().clamp(min=1), torch.tensor(0, device=y.device)
        self.weights = start.repeat(self.members, 1)

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        if not self.training:
            return super().forward(system, y, state, generator)
        rows = Rows.of(y)
        y = rows.y
        if y.shape[:-2].numel() != 1:
            raise InputError(f"Online learning follows one record, not {tuple(y.shape[:-2])}.")
        if not self.weights.numel():
            self.prepare(system, y)
        total, rest = y.new_zeros(()), rows
        if state is None or not state.belief:
            first = self._filter()(system, rows[:1], state=state, generator=generator)
            assert first.log_likelihood is not None
            total, rest, state = first.log_likelihood, rows[1:], first.state
        if len(rest):
            log_likelihood, state = self._learn(system, rest, state, generator)
            total = total + log_likelihood
        return Outcome(-per_observation(total, y), state.detach())

    @torch.no_grad()
    def warm_up(
        self, system: StateSpace, y: Tensor | Rows, state: State, generator: Randomness = None
    ) -> State:
        if not self.training or not len(Rows.of(y)):
            return super().warm_up(system, y, state, generator)
        return self._filter()(system, y, state=state, generator=generator).state

    def _filter(self) -> EnsembleFilter:
        larger = copy(self.method)
        larger.members = self.members
        return larger

    def _learn(
        self, system: StateSpace, y: Rows, state: State, generator: Randomness
    ) -> tuple[Tensor, State]:
        """Filter states and weights together through `y`, and keep the new weights."""
        learnable, x = learnable_weights(system), state.belief["ensemble"]
        sizes = [p.numel() for p in learnable.values()]
        weights = self.weights.to(x).expand(*x.shape[:-1], -1)
        if self.seen == 0:
            draws = anomalies(normal(weights.shape, x, generator))
            weights = weights + self.spread * self.scale * draws
        drift = self.drift * self.scale / (1 + self.seen / (self.settle or math.inf))
        parts = zip(learnable, drift.square().split(sizes), strict=True)
        unknowns = {name: Unknown(var, drift=var) for name, var in parts}
        layout = Layout(system, unknowns, localised=self.method.localization is not None)
        copies = (layout.prior().mean.shape[-1] - system.n) // sum(sizes)
        joint = torch.cat([x, *(part.tile(copies) for part in weights.split(sizes, -1))], dim=-1)
        state = State(state.time, state.belief | {"ensemble": joint})
        estimate = Augmented(self._filter(), unknowns)(system, y, state=state, generator=generator)
        joint = estimate.state.belief["ensemble"].detach()
        values = [v.reshape(self.members, -1) for v in layout.values(joint).values()]
        self.weights, self.seen = torch.cat(values, dim=-1), self.seen + len(y)
        rate = (5 * len(y) / self.seen).clamp(max=1) if self.settle else x.new_ones(())
        with torch.no_grad():
            for parameter, value in zip(learnable.values(), values, strict=True):
                parameter.lerp_(value.mean(0).view_as(parameter).to(parameter), rate.to(parameter))
        belief = estimate.state.belief | {"ensemble": joint[..., : system.n]}
        assert estimate.log_likelihood is not None
        return estimate.log_likelihood, State(estimate.state.time, belief)
