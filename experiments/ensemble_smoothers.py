"""Ensemble smoother, EnKF and EnKS on a noisy Lorenz-63: Evensen's section 9.8.

python -m experiments.ensemble_smoothers
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error, print_table, save_figure

START, GROWTH = (1.508870, -1.531271, 25.46091), (2.0, 12.13, 12.31)
STEP, STEPS_PER_ROW, ROWS_PER_OBSERVATION = 0.01, 10, 5


@torch.no_grad()
def compare(
    runs: int = 8, members: int = 1000, rows: int = 401
) -> tuple[Tensor, dict[str, hd.Estimate]]:
    """The truth (runs, rows, 3), a row every 0.1 time units, and each method's estimate."""
    generator, model = torch.Generator().manual_seed(0), hd.models.Lorenz63(STEP).float()
    forcing = hd.Diagonal(torch.tensor(GROWTH) * STEP)

    def dynamics(x: Tensor) -> Tensor:
        for _ in range(STEPS_PER_ROW):  # forced at every step, not only at every row
            x = model(x) + forcing.sample(x, generator)
        return x

    start = torch.tensor(START).expand(runs, 3)
    system = hd.StateSpace(dynamics, prior=hd.Gaussian(start, 0.0), obs_noise=2.0, stochastic=True)
    truth, y = hd.simulate(system, rows, generator=generator)
    system = system.replace(prior=hd.Gaussian(y[:, 0].clone(), 2.0))
    y[:, torch.arange(rows) % ROWS_PER_OBSERVATION > 0] = y[:, 0] = torch.nan
    methods = {
        "Ensemble smoother": hd.EnsembleSmoother(members, scheme="enkf"),
        "EnKF": hd.EnKF(members),
        "EnKS, lag of 5 time units": hd.EnKS(members, 50, scheme="enkf"),
        "EnKS": hd.EnKS(members, scheme="enkf"),
    }
    return truth, {name: method(system, y, generator=generator) for name, method in methods.items()}


def draw(truth: Tensor, estimates: dict[str, hd.Estimate]) -> None:
    time = torch.arange(truth.shape[-2]) * STEP * STEPS_PER_ROW
    figure, axes = plt.subplots(3, figsize=(8, 5), sharex=True, sharey=True)
    for axis, name in zip(axes, ("Ensemble smoother", "EnKF", "EnKS"), strict=True):
        mean, var = estimates[name].mean[0, :, 0], estimates[name].var[0, :, 0]
        band = mean - 2 * var.sqrt(), mean + 2 * var.sqrt()
        axis.fill_between(time, *band, color="C1", alpha=0.3, lw=0, label="two deviations")
        axis.plot(time, truth[0, :, 0], color="C0", lw=1, label="truth")
        axis.plot(time, mean, color="C1", lw=1, label="estimate")
        axis.set(title=name, ylabel="x", xlim=(0, time[-1]))
    axes[-1].set_xlabel("time")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save_figure(figure, "ensemble_smoothers")


if __name__ == "__main__":
    truth, estimates = compare()
    table = [
        (
            name,
            mean_and_error(hd.scores.rmse(estimate.mean, truth), 2),
            mean_and_error(estimate.var.mean(-1).sqrt().mean(-1), 2),
        )
        for name, estimate in estimates.items()
    ]
    print_table(("Method", "RMSE", "Spread"), table)
    draw(truth, estimates)
