"""The extended Kalman filter against the EnKF, on the anharmonic oscillator of Bocquet's lectures.

The orbit from x = 0, 1 runs through both wells and creeps over the hump between them, where the
tangent model is a poor guide. The lectures give the equation and the start, but no numbers: the
constants are the model's defaults, and the position is observed every 25 steps with an error of 7.
"""

from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error, print_table, save_figure

STEPS, OBS_STD = 25, 7.0
METHODS = {
    "EKF": hd.KalmanFilter(),
    "EnKF, 50": hd.EnKF(50),
    "Unscented": hd.UnscentedKalmanFilter(),
    "EKF, inflation 1.2": hd.KalmanFilter(1.2),
}


@torch.no_grad()
def run(method: Callable[..., hd.Estimate], runs: int, rows: int = 200) -> tuple[Tensor, Tensor]:
    """The error of the position and its claimed standard deviation, each (runs, rows)."""
    generator = torch.Generator().manual_seed(0)
    prior = hd.Gaussian(torch.tensor([1.0, 0.0]).double(), 1.0)
    model = hd.models.AnharmonicOscillator(steps=STEPS)
    system = hd.StateSpace(model, hd.Selection([0]), prior=prior, obs_noise=OBS_STD**2)
    truth, y = hd.simulate(system.replace(prior=hd.Gaussian(prior.mean, 0)), rows, runs, generator)
    estimate = method(system, y, generator=generator)
    return (estimate.mean - truth)[..., 0], estimate.var[..., 0].sqrt()


def rms(values: Tensor, dim: int = -1) -> Tensor:
    return values.square().mean(dim).sqrt()


def main() -> None:
    results = {name: run(method, runs=100) for name, method in METHODS.items()}
    rows = [
        [name, *(mean_and_error(rms(x), 2) for x in pair), int((rms(pair[0]) > OBS_STD).sum())]
        for name, pair in results.items()
    ]
    print_table(["Method", "RMS error", "RMS spread", "Runs of 100 worse than the data"], rows)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True)
    for panel, (name, (error, spread)) in zip(axes, results.items(), strict=False):
        steps = STEPS * torch.arange(error.shape[-1])
        panel.semilogy(steps, rms(error, 0), label="actual error")
        panel.semilogy(steps, rms(spread, 0), "--", label="claimed error")
        panel.axhline(OBS_STD, color="k", linestyle=":", label="observation error")
        panel.set(title=name, xlabel="step", ylim=(0.5, 40))
    axes[0].set_ylabel("position error, RMS of 100 runs")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save_figure(figure, "oscillator")


if __name__ == "__main__":
    main()
