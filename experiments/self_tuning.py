"""Learn the assimilation itself by gradient, from observations alone.

python -m experiments.self_tuning [letkf] [nile] [covariances]
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.benchmarks import LORENZ96, errors
from experiments.reporting import mean_and_error, print_table, save_figure
from hybrida import data
from hybrida.learning import FilterLikelihood, Recipe, SelfTuning, fit

BENCHMARK = replace(LORENZ96, burn_in=100)
INFLATIONS = torch.linspace(1.0, 1.09, 10, dtype=torch.float64)
HALF_WIDTHS = torch.linspace(3.0, 21.0, 10, dtype=torch.float64)
STARTS = [(1.2, 2.0), (1.15, 20.0), (1.0, 4.0)]
RECIPE = Recipe(steps=50, lanes=3, rows=64, warm_up=128, noise_lr=0.15, validation=0.01, checks=1)
NILE = {"observation": 15100.28, "level": 1467.82}


def letkf(inflation: Tensor | float, half_width: float, likelihood: bool = False) -> hd.LETKF:
    return hd.LETKF(10, inflation, hd.GaspariCohn(half_width), rotate=True, likelihood=likelihood)


def from_climate(y: Tensor) -> hd.StateSpace:
    """Lorenz-96 with a prior that holds at any row, since training starts at many."""
    prior = hd.Gaussian(y.mean().expand(y.shape[-1]), y.var())
    return hd.StateSpace(BENCHMARK.dynamics, prior=prior, obs_noise=1.0, geometry=hd.Ring(40))


def by_gradient(
    inflation: float, half_width: float, seed: int, recipe: Recipe = RECIPE
) -> tuple[float, float]:
    """The two settings, learned from this start on 5,000 rows of observations."""
    y = BENCHMARK.twin(runs=1, cycles=4900, seed=100 + seed).y[0]
    objective = SelfTuning(letkf(inflation, half_width, likelihood=True))
    fit(from_climate(y), objective, y, recipe, seed=seed)
    values = objective.values()
    return values["inflation"], values["half_width"]


def grid_errors() -> Tensor:
    """The RMSE (half-widths, inflations) against the truth of 3 runs of 500 scored rows."""
    system, truth, y = BENCHMARK.twin(runs=3, cycles=500, seed=200)
    y, table = y.expand(len(INFLATIONS), *y.shape), []
    for half_width in HALF_WIDTHS.tolist():
        method = letkf(INFLATIONS.view(-1, 1, 1, 1), half_width)
        with torch.no_grad():
            mean = method(system, y, generator=torch.Generator().manual_seed(0)).mean
        table.append(hd.scores.rmse(mean, truth.expand_as(mean), BENCHMARK.burn_in).mean(-1))
    return torch.stack(table)


def letkf_rows() -> Iterator[tuple[str, ...]]:
    grid = grid_errors()
    ranked = [divmod(place, len(INFLATIONS)) for place in grid.flatten().argsort().tolist()]
    points = {
        f"Grid, place {rank}": (float(INFLATIONS[j]), float(HALF_WIDTHS[i]))
        for rank, (i, j) in enumerate(ranked[:5], 1)
    }
    tuned = [by_gradient(*start, seed) for seed, start in enumerate(STARTS)]
    draw(grid, tuned)
    points |= {f"Gradient, from {s}": end for s, end in zip(STARTS, tuned, strict=True)}
    scores = {name: errors(letkf(*point), BENCHMARK, runs=10) for name, point in points.items()}
    best = min((v for k, v in scores.items() if k.startswith("Grid")), key=Tensor.mean)
    for name, (inflation, half_width) in points.items():
        rmse, ratio = mean_and_error(scores[name], 4), mean_and_error(scores[name] / best)
        yield name, f"{inflation:.3f}", f"{half_width:.1f}", rmse, ratio
    mean = torch.stack([v for k, v in scores.items() if k.startswith("Gradient")]).mean(0)
    yield "Gradient, mean", "", "", mean_and_error(mean, 4), mean_and_error(mean / best)


def draw(grid: Tensor, tuned: list[tuple[float, float]]) -> None:
    figure, axes = plt.subplots(figsize=(5, 3.4))
    cells = axes.pcolormesh(INFLATIONS, HALF_WIDTHS, grid, vmax=0.3, cmap="cividis_r")
    figure.colorbar(cells, label="analysis RMSE", extend="max")
    row, column = divmod(int(grid.argmin()), len(INFLATIONS))
    style = {"color": "white", "markeredgecolor": "black"}
    axes.plot(INFLATIONS[column], HALF_WIDTHS[row], "s", label="best of the grid", **style)
    axes.plot(*zip(*tuned, strict=True), "o", label="by gradient, with no truth", **style)
    axes.set(xlabel="inflation", ylabel="half-width (cells)")
    axes.legend(loc="upper right")
    save_figure(figure, "self_tuning")


def nile_variances(observation: float, level: float) -> dict[str, float]:
    """The two variances that maximise the Kalman filter's likelihood, from this start."""
    y = torch.tensor(data.read(data.sample_path("nile")).values, dtype=torch.float64)
    noises = {"observation": hd.Diagonal(observation, True), "level": hd.Diagonal(level, True)}
    system = hd.StateSpace(
        lambda x: x,
        prior=hd.Gaussian(y.new_tensor([1000.0]), 1e6),
        obs_noise=noises["observation"],
        model_noise=noises["level"],
    )
    objective = FilterLikelihood(hd.KalmanFilter())
    optimiser = torch.optim.LBFGS(system.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = objective(system, y).loss
        value.backward()
        return value.detach()

    optimiser.step(loss)
    return {name: noise.var().item() for name, noise in noises.items()}


def nile_rows() -> Iterator[tuple[str, ...]]:
    for start in [(1e4, 1e4), (1e3, 1e5), (1e5, 1e2)]:
        found = nile_variances(*start)
        cells = [f"{found[k]:.2f} ({found[k] / NILE[k] - 1:+.4%})" for k in NILE]
        yield f"{start[0]:,.0f} and {start[1]:,.0f}", *cells
    yield "Reference", *(f"{value:.2f}" for value in NILE.values())


def learned_covariances(seed: int, steps: int = 100) -> Tensor:
    """Of a damped, advected field: the model noise's variance and length, and the error's variance.

    They start 5 times too large, 4 times too short and 4 times too small.
    """
    ring = hd.Ring(16)
    true = hd.StateSpace(
        lambda x: 0.9 * x.roll(1, -1),
        prior=hd.Gaussian(torch.zeros(16, dtype=torch.float64), 1.0),
        obs_noise=0.4,
        model_noise=hd.Stationary(ring, 3.0, 0.2, "exponential"),
    )
    y = hd.simulate(true, 2000, generator=torch.Generator().manual_seed(seed))[1]
    model, obs = hd.Stationary(ring, 0.75, 1.0, "exponential", True), hd.Diagonal(0.1, True)
    recipe = Recipe(steps, lanes=16, warm_up=8, checks=1)
    guess = true.replace(model_noise=model, obs_noise=obs)
    fit(guess, FilterLikelihood(hd.KalmanFilter()), y, recipe, seed=seed)
    return torch.stack([model.var(), model.length(), obs.var()]).detach()


def covariance_rows() -> Iterator[tuple[str, ...]]:
    found = torch.stack([learned_covariances(seed) for seed in range(3)], dim=-1)
    names = {"Model noise, variance": 0.2, "Model noise, length": 3, "Observation variance": 0.4}
    for (name, true), values in zip(names.items(), found, strict=True):
        yield name, mean_and_error(values), str(true)


STUDIES = {
    "letkf": (("Setting", "Inflation", "Half-width", "RMSE", "Over the grid's best"), letkf_rows),
    "nile": (("Start", "Observation variance", "Level variance"), nile_rows),
    "covariances": (("Quantity", "Learned", "True"), covariance_rows),
}

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        header, rows = STUDIES[study]
        print_table(header, rows())
