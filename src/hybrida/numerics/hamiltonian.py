"""Hybrid Monte Carlo on the density exp(-cost / temperature): sampling, and annealing.

Chains are copies of the control, so they all advance in one call of the model. Where the solver
factors the Gauss-Newton Hessian, that is the mass matrix, and makes all directions equally stiff.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from hybrida.numerics.cost import Cost, copies
from hybrida.numerics.curvature import expand
from hybrida.numerics.derivatives import Linearisation
from hybrida.numerics.lbfgs import LBFGS
from hybrida.numerics.least_squares import GaussNewton, Minimum, require_counts
from hybrida.numerics.random import Randomness, normal, uniform

Solver = GaussNewton | LBFGS

_ACCEPTANCE = 0.75


class _Mass:
    """The mass matrix for `count` chains about `control` (..., p)."""

    def __init__(self, cost: Cost, control: Tensor, count: int, solver: Solver) -> None:
        self._cost, self._points = cost, copies(control, count)
        self._curvature = expand(cost, control, solver.dual)[1] if solver.dense else None
        self._linear = Linearisation(cost.misfit, self._points) if solver.dense else None

    def draw(self, generator: Randomness) -> Tensor:
        """Momenta whose covariance is the mass, I + J^T J, which needs no root of it."""
        white = normal(self._points.shape, self._points, generator)
        if self._linear is None:
            return white
        residuals = normal(self._linear.value.shape, white, generator)
        return self._cost.penalised(white) + self._linear.adjoint(residuals)

    def velocity(self, momentum: Tensor) -> Tensor:
        return momentum if self._curvature is None else self._curvature.solve(momentum)

    def energy(self, momentum: Tensor) -> Tensor:
        return (momentum * self.velocity(momentum)).sum(-1) / 2


class _Chains:
    """Markov chains at `position` (..., chains, p), each with its own step of at most `longest`."""

    def __init__(
        self, cost: Cost, position: Tensor, leaps: int, longest: float, generator: Randomness
    ) -> None:
        self._cost, self._leaps, self._longest, self._generator = cost, leaps, longest, generator
        self.position = position
        self._value, self._gradient = cost.value_and_gradient(position)
        self._step = torch.full_like(self._value, min(longest, 1 / leaps))

    def move(self, mass: _Mass, temperature: float = 1.0, adaptation: float = 0.0) -> Tensor:
        """One leapfrog trajectory and Metropolis test. Returns the chance (..., chains) it had."""
        spread, toss = uniform((*self._step.shape, 2), self._step, self._generator).unbind(-1)
        step = (self._step * (0.5 + spread)).unsqueeze(-1)  # varied, to avoid resonance
        momentum = math.sqrt(temperature) * mass.draw(self._generator)
        energy = self._value + mass.energy(momentum)
        position, gradient = self.position, self._gradient
        for _ in range(self._leaps):
            momentum = momentum - step / 2 * gradient
            position = position + step * mass.velocity(momentum)
            value, gradient = self._cost.value_and_gradient(position)
            momentum = momentum - step / 2 * gradient
        gain = (energy - value - mass.energy(momentum)) / temperature
        chance = gain.clamp(max=0).exp().nan_to_num(0)
        taken = toss < chance
        self.position = torch.where(taken.unsqueeze(-1), position, self.position)
        self._gradient = torch.where(taken.unsqueeze(-1), gradient, self._gradient)
        self._value = torch.where(taken, value, self._value)
        adapted = self._step * (adaptation * (chance - _ACCEPTANCE)).exp()
        self._step = adapted.clamp(max=self._longest)
        return chance


class Draws(NamedTuple):
    """`controls` (..., samples, chains, p), and the mean chance (...) that a move was accepted."""

    controls: Tensor
    acceptance: Tensor


@dataclass(frozen=True)
class HybridMonteCarlo:
    """Draws from the posterior, by chains that start at the cost's minimum.

    Costs (warm_up + samples) * leaps runs of the model and its adjoint, on `chains` states.

    Args:
        samples: The draws kept from each chain.
        chains: Independent chains.
        warm_up: The moves that are thrown away, during which the step size adapts.
        leaps: Leapfrog steps in a move.
    """

    samples: int = 100
    chains: int = 8
    warm_up: int = 50
    leaps: int = 8

    def __post_init__(self) -> None:
        require_counts(chains=self.chains, warm_up=self.warm_up, leaps=self.leaps)
        require_counts(samples=self.samples)
        if self.samples < 4:
            raise ValueError(
                "samples must be at least 4, so that a chain's halves can be compared."
            )

    @torch.no_grad()
    def sample(
        self, cost: Cost, minimum: Tensor, solver: Solver, generator: Randomness = None
    ) -> Draws:
        """Run the chains from `minimum` (..., p)."""
        mass = _Mass(cost, minimum, self.chains, solver)
        # A quarter of the slowest period decorrelates a Gaussian; going further turns back.
        longest = math.pi / 2 / self.leaps
        chains = _Chains(cost, copies(minimum, self.chains), self.leaps, longest, generator)
        for move in range(self.warm_up):
            chains.move(mass, adaptation=1 - move / self.warm_up)
        chances, positions = [], []
        for _ in range(self.samples):
            chances.append(chains.move(mass))
            positions.append(chains.position)
        return Draws(torch.stack(positions, dim=-3), torch.stack(chances).mean((0, -1)))


@dataclass(frozen=True)
class Annealing:
    """A search for the global minimum: chains are heated, and cooled while they move.

    The solver then descends from each chain and from the first guess, and the lowest cost wins.
    Where the controls are states in time, it wins stretch by stretch.

    Args:
        temperature: The first temperature, about the height of the barriers between minima.
        final: The last temperature, to which it falls geometrically. The posterior's is 1.
        stages: The number of temperatures. Each has a fresh mass matrix.
        moves: Hybrid Monte Carlo moves at each temperature.
        chains: Independent chains.
        leaps: Leapfrog steps in a move.
    """

    temperature: float = 100.0
    final: float = 1.0
    stages: int = 20
    moves: int = 5
    chains: int = 4
    leaps: int = 8

    def __post_init__(self) -> None:
        require_counts(stages=self.stages, moves=self.moves, chains=self.chains, leaps=self.leaps)
        if not 0 < self.final <= self.temperature < math.inf:
            raise ValueError("Annealing cools: it needs 0 < final <= temperature.")

    @torch.no_grad()
    def minimise(
        self, cost: Cost, start: Tensor, solver: Solver, generator: Randomness = None
    ) -> Minimum:
        """The best minimum that is found from `start` (..., p)."""
        each = cost.repeated()
        positions = copies(start, self.chains).unsqueeze(-2)
        chains = _Chains(each, positions, self.leaps, 1.0, generator)
        for stage in range(self.stages):
            cooled = stage / max(1, self.stages - 1)
            temperature = self.temperature ** (1 - cooled) * self.final**cooled
            mass = _Mass(each, chains.position.squeeze(-2), 1, solver)
            for _ in range(self.moves):
                chains.move(mass, temperature, adaptation=1.0)
        starts = torch.cat([start.unsqueeze(-2), chains.position.squeeze(-2)], dim=-2)
        minima = solver.minimise(each, starts).control.unbind(-2)
        return solver.minimise(cost, reduce(partial(crossover, cost), minima))


def split_r_hat(draws: Tensor) -> Tensor:
    """Gelman and Rubin's ratio (..., k) for `draws` (..., samples, chains, k); 1 once mixed."""
    half = draws.shape[-3] // 2
    halves = torch.cat([draws[..., :half, :, :], draws[..., -half:, :, :]], dim=-2)
    within, between = halves.var(-3).mean(-2), halves.mean(-3).var(-2)
    # A quantity that is fixed has nothing to mix.
    return torch.where(between > 0, (1 - 1 / half + between / within).sqrt(), 1)


_CUTS = 64


def crossover(cost: Cost, a: Tensor, b: Tensor) -> Tensor:
    """`a` (..., p), with those stretches of `b` (..., p) that lower its cost.

    Along a chain the cost is a sum of local terms, so a search may have found the right valley in
    one stretch and missed it in another. Two searches seldom miss in the same places.
    """
    cuts = _cuts(cost, a, b)
    after = torch.arange(a.shape[-1], device=a.device) >= cuts.unsqueeze(-1)
    a, b = a.unsqueeze(-2), b.unsqueeze(-2)
    # Taking b from one cut to a later one changes the cost by `enter` at the first plus `leave`
    # at the second, so the best choice of stretches is a shortest path through two states.
    enter = (cost(torch.where(after, b, a)) - cost(a)).nan_to_num(torch.inf)
    leave = (cost(torch.where(after, a, b)) - cost(b)).nan_to_num(torch.inf)
    on_a, on_b = a, b
    gain_a = torch.zeros_like(enter[..., :1])
    gain_b = torch.full_like(gain_a, torch.inf)
    for later, entered, left in zip(
        after.split(1, -2), enter.split(1, -1), leave.split(1, -1), strict=True
    ):
        to_a, to_b = gain_b + left, gain_a + entered
        on_a, on_b = (
            torch.where((to_a < gain_a).unsqueeze(-1), torch.where(later, a, on_b), on_a),
            torch.where((to_b < gain_b).unsqueeze(-1), torch.where(later, b, on_a), on_b),
        )
        gain_a, gain_b = gain_a.fmin(to_a), gain_b.fmin(to_b)
    # Controls that act on the whole chain break that sum, so the result is checked.
    choices = torch.cat([a, b, on_a], dim=-2)
    best = cost(choices).nan_to_num(torch.inf).argmin(-1)
    return choices.take_along_dim(best[..., None, None], dim=-2).squeeze(-2)


def _cuts(cost: Cost, a: Tensor, b: Tensor) -> Tensor:
    """Positions (..., cuts) among the controls: both ends, and where `a` and `b` come closest."""
    size = a.shape[-1]
    ends = torch.tensor([0, size], device=a.device).expand(*a.shape[:-1], 2)
    if cost.chain is None:
        return ends
    links, width, _ = cost.chain
    head, span = size - links * width, -(-links // _CUTS)
    gaps = (a - b)[..., head:].unflatten(-1, (links, width)).norm(dim=-1).nan_to_num(torch.inf)
    gaps = torch.nn.functional.pad(gaps, (0, -links % span), value=torch.inf)
    closest = gaps.unflatten(-1, (-1, span)).argmin(-1) + torch.arange(0, links, span).to(ends)
    return torch.cat([ends[..., :1], head + width * closest, ends[..., 1:]], dim=-1)
