"""The standard chaotic twin experiments, and how a method is scored on them.

    print_table(HEADER, [row("ETKF, 28", hd.ETKF(28, 1.02, rotate=True), LORENZ96, 0.18)])

The references are analysis errors as recorded in DAPPER. Runs are independent in their truth,
their observations and the method's own draws, and are computed as one batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error

HEADER = ("Model", "Method", "RMSE", "Reference", "Within 10%, or better")

Method = Callable[..., hd.Estimate]


class Twin(NamedTuple):
    """A `system`, a `truth` (runs, T, n) drawn from it, and its observations `y` (runs, T, n)."""

    system: hd.StateSpace
    truth: Tensor
    y: Tensor


class Climate(NamedTuple):
    """The `mean` (n,) and `cov` (n, n) of a model's long-run distribution."""

    mean: Tensor
    cov: Tensor


@dataclass(frozen=True)
class Benchmark:
    """A perfect model of which every variable is observed at every row.

    Attributes:
        obs_var: The variance of the observation errors.
        prior_var: The variance of the first state, about a point of the attractor.
        spin_up: The rows that a free run needs to reach the attractor.
        burn_in: The rows of assimilation that are not scored.
        cycles: The rows that are scored, unless a study says otherwise.
    """

    name: str
    dynamics: hd.ODE
    obs_var: float
    prior_var: float
    spin_up: int
    burn_in: int
    cycles: int = 1000

    @torch.no_grad()
    def attractor(self, count: int, generator: torch.Generator) -> Tensor:
        """`count` independent states (count, n) on the attractor."""
        x = torch.randn(count, self.dynamics.n, generator=generator, dtype=torch.float64)
        x = x - x.mean(-1, keepdim=True)  # Kuramoto-Sivashinsky would keep any mean for ever
        for _ in range(self.spin_up):
            x = self.dynamics(x)
        return x

    @cached_property
    def climate(self) -> Climate:
        """The moments of 100,000 states from free runs that share nothing with any twin."""
        starts = self.attractor(500, torch.Generator().manual_seed(2**31))
        states = hd.rollout(lambda x, time: self.dynamics(x), starts, 200).flatten(0, 1)
        return Climate(states.mean(0), states.T.cov())

    def twin(self, runs: int = 16, cycles: int | None = None, seed: int = 0) -> Twin:
        """`runs` independent experiments, each of `burn_in` rows and then `cycles` more."""
        generator = torch.Generator().manual_seed(seed)
        prior = hd.Gaussian(self.attractor(runs, generator), self.prior_var)
        ring = hd.Ring(self.dynamics.n)
        system = hd.StateSpace(self.dynamics, prior=prior, obs_noise=self.obs_var, geometry=ring)
        rows = self.burn_in + (cycles or self.cycles)
        return Twin(system, *hd.simulate(system, rows, runs, generator))


LORENZ63 = Benchmark("Lorenz-63", hd.models.Lorenz63(0.01, 25), 2.0, 2.0, spin_up=120, burn_in=64)
LORENZ96 = Benchmark("Lorenz-96", hd.models.Lorenz96(), 1.0, 1e-3, spin_up=400, burn_in=400)
LORENZ96_SPARSE = Benchmark(
    "Lorenz-96, every 0.2", hd.models.Lorenz96(steps=4), 1.0, 1e-3, spin_up=100, burn_in=100
)
KURAMOTO = Benchmark(
    "Kuramoto-Sivashinsky", hd.models.KuramotoSivashinsky(steps=2), 1.0, 1e-3, 300, burn_in=400
)


@torch.no_grad()
def errors(
    method: Method,
    benchmark: Benchmark,
    *,
    smoothed: bool = False,
    runs: int = 16,
    cycles: int | None = None,
    seed: int = 0,
) -> Tensor:
    """The analysis RMSE (runs,) of the filter estimate, or of the `smoothed` one.

    Reported figures use seed 0; tune on any other.
    """
    system, truth, y = benchmark.twin(runs, cycles, seed)
    estimate = method(system, y, generator=torch.Generator().manual_seed(2**30 + seed))
    mean = estimate.mean if smoothed else estimate.filter_mean
    return hd.scores.rmse(mean, truth, benchmark.burn_in)


def row(
    name: str, method: Method, benchmark: Benchmark, reference: float | None, **options: int
) -> tuple[str, ...]:
    """The line under `HEADER` for one method. `options` are those of `errors`."""
    scores = errors(method, benchmark, **options)
    ours = (benchmark.name, name, mean_and_error(scores))
    if reference is None:
        return (*ours, "-", "-")
    return (*ours, f"{reference:g}", "yes" if scores.mean() <= 1.1 * reference else "NO")
