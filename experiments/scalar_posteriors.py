"""Particle flow and particle filter against quadrature, on the scalar cases of Fundamentals.

The state is (x, q), and one datum observes y = g(x) + q. Cases 1 to 3 are the lectures' of Evensen,
Vossepoel and van Leeuwen. Their second datum is printed as N(0, -1), and read here as N(-1, 1).
As printed, case 3 is broad and skewed but has one mode, so case 4 observes it sharply enough to
give two. Case 5 has two modes with next to nothing between them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error, print_table, save_figure

NOISE_VAR = 0.25


@dataclass(frozen=True)
class Case:
    """x ~ N(`mean`, 1) and q ~ N(0, 0.25); `datum` is g(x) + q, with an error of `obs_var`."""

    name: str
    g: Callable[[Tensor], Tensor]
    mean: float
    datum: float
    obs_var: float = 1.0

    def predict(self, state: Tensor) -> Tensor:
        return self.g(state[..., :1]) + state[..., 1:]

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """A fine grid of (x, y), as (points, 2), and each point's posterior probability."""
        axes = torch.linspace(-5, 6, 1101).double(), torch.linspace(-3, 3, 401).double()
        grid = torch.cartesian_prod(*axes)
        (x, q), y = grid.T, self.predict(grid).squeeze(-1)
        squares = (x - self.mean) ** 2 + q**2 / NOISE_VAR + (y - self.datum) ** 2 / self.obs_var
        return torch.stack([x, y], dim=-1), (-squares / 2).softmax(0)

    @torch.no_grad()
    def sample(self, method: Callable[..., hd.Estimate], runs: int) -> tuple[Tensor, Tensor]:
        """The members' (x, y), as (runs, members, 2), and their weights (runs, members)."""
        prior = hd.Gaussian(torch.tensor([self.mean, 0.0]).double(), [1.0, NOISE_VAR])
        system = hd.StateSpace(lambda x: x, self.predict, prior=prior, obs_noise=self.obs_var)
        data = torch.full((runs, 1, 1), self.datum, dtype=torch.float64)
        estimate = method(system, data, generator=torch.Generator().manual_seed(0))
        members = estimate.ensemble[:, 0]
        equal = torch.full_like(members[..., 0], 1 / members.shape[1])
        weights = equal if estimate.weights is None else estimate.weights[:, 0]
        return torch.cat([members[..., :1], self.predict(members)], dim=-1), weights


CASES = [
    Case("1: cubic", lambda x: x + 0.3 * x**3, 0.0, 0.0),
    Case("2: cubic, far datum", lambda x: x + 0.3 * x**3, 1.0, -1.0),
    Case("3: sine", lambda x: 1 + x.sin(), 1.0, 0.0),
    Case("4: sine, two modes", lambda x: 1 + x.sin(), 1.0, 1.0, 0.01),
    Case("5: square, two modes", torch.square, 0.5, 2.0, 0.1),
]


def methods(members: int) -> dict[str, Callable[..., hd.Estimate]]:
    return {
        "Particle flow": hd.ParticleFlow(members, keep_ensemble=True),
        "Particle filter": hd.ParticleFilter(members, keep_ensemble=True),
        "EnKF": hd.EnKF(members, keep_ensemble=True),
    }


def quantiles(values: Tensor, weights: Tensor, count: int = 4000) -> Tensor:
    """`count` equally likely values (..., count, 1) that stand for weighted `values` (..., k)."""
    values, order = values.sort()
    levels = (torch.arange(0.5, count) / count).to(weights).repeat(*values.shape[:-1], 1)
    index = torch.searchsorted(weights.gather(-1, order).cumsum(-1), levels)
    return values.gather(-1, index).unsqueeze(-1)


def distances(sample: tuple[Tensor, Tensor], exact: tuple[Tensor, Tensor]) -> Tensor:
    """The earth mover's distance (runs,) from each run's posterior of x to the exact one."""
    a, b = (quantiles(points[..., 0], weights) for points, weights in (sample, exact))
    return hd.scores.wasserstein_distance(a, b).squeeze(-1)


def main() -> None:
    figure, axes = plt.subplots(2, len(CASES), figsize=(12, 4.6))
    rows = []
    for case, column in zip(CASES, axes.T, strict=True):
        exact = case.quadrature()
        samples = {name: case.sample(method, runs=10) for name, method in methods(500).items()}
        rows.append([case.name, *(mean_and_error(distances(s, exact)) for s in samples.values())])
        for axis, (panel, label) in enumerate(zip(column, ("x", "y = g(x) + q"), strict=True)):
            ends = quantiles(exact[0][:, axis], exact[1], 2000)[[0, -1], 0]
            edges = (torch.linspace(*ends, 31).double() * 100).round() / 100 + 0.005
            for name, (points, weights) in ({"Quadrature": exact} | samples).items():
                values, weights = points[..., axis].flatten(), weights.flatten() / weights.sum()
                density = torch.histogram(values, edges, weight=weights).hist / edges.diff()
                if name == "Quadrature":
                    panel.fill_between(
                        edges[:-1] + edges.diff() / 2, density, fc="0.85", label=name
                    )
                else:
                    style = {"Particle flow": "-", "Particle filter": "--", "EnKF": "k:"}[name]
                    panel.plot(edges[:-1] + edges.diff() / 2, density, style, label=name)
            panel.set(xlabel=label, ylabel="posterior density")
        column[0].set_title(case.name)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    print_table(["Case", *samples], rows)
    save_figure(figure, "scalar_posteriors")


if __name__ == "__main__":
    main()
