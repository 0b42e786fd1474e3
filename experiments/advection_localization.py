"""Inflation and localisation on linear advection: Evensen's section 15.6.

python -m experiments.advection_localization
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.advection import (
    CORRECTED,
    INTERVAL,
    LENGTH,
    assimilate,
    residual,
    stochastic,
    twin,
)
from experiments.benchmarks import Twin
from experiments.reporting import mean_and_error, print_table, save_figure

LAST = 50 // INTERVAL
FACTORS = (1.0, 1.01, 1.02, 1.03, 1.04, 1.05)
ADAPTIVE = hd.SpuriousInflation()
EXPERIMENTS = {
    "B": ("EnKF, 100", stochastic()),
    "BI": ("adaptive inflation", stochastic(inflation=ADAPTIVE)),
    "F250": ("square root, 250", hd.ETKF(250, sampling=CORRECTED)),
    "F250I": ("the same, adaptive inflation", hd.ETKF(250, ADAPTIVE, sampling=CORRECTED)),
    "BL": ("local, within 40 cells", stochastic(localization=hd.DistanceCutoff(2 * LENGTH))),
} | {
    f"BLA{k}": (f"correlation above 0.{k}", stochastic(localization=hd.CorrelationCutoff(k / 100)))
    for k in (20, 25, 30)
}


def curves(estimate: hd.Estimate, case: Twin) -> tuple[Tensor, Tensor]:
    """The RMS error and the spread, each (runs, rows)."""
    return (estimate.mean - case.truth).square().mean(-1).sqrt(), estimate.var.mean(-1).sqrt()


def inflation(case: Twin) -> None:
    """The error over the last 50 steps, for fixed factors and for the adaptive one."""
    table = []
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8))
    for kind, book, colour in ((hd.EnKF, 1.034, "C0"), (hd.ETKF, 1.020, "C1")):
        methods = (
            kind(100, each, sampling=CORRECTED, perturbations=CORRECTED)
            for each in (*FACTORS, ADAPTIVE)
        )
        estimates = [assimilate(method, case) for method in methods]
        *fixed, adaptive = (curves(each, case)[0][:, -LAST:].mean(-1) for each in estimates)
        errors, factors = torch.stack(fixed), estimates[-1].extras["inflation"][:, 1:]
        best = mean_and_error(torch.tensor(FACTORS)[errors.argmin(0)])
        scores = factors.mean(-1), errors[0], errors.amin(0), adaptive
        table.append((kind.__name__, best, f"{book:.3f}", *map(mean_and_error, scores)))
        left.plot(FACTORS, errors.mean(-1), "o-", color=colour, ms=4, label=kind.__name__)
        left.axhline(adaptive.mean(), ls="--", color=colour, label=f"{kind.__name__}, adaptive")
        right.plot(range(1, factors.shape[-1] + 1), factors.mean(0), color=colour)
    left.set(xlabel="fixed factor", ylabel="error over the last 50 steps")
    right.set(xlabel="update", ylabel="adaptive factor")
    left.legend()
    header = ("Scheme", "Best factor", "Book", "Adaptive factor")
    print_table((*header, "Error: none", "Error: best", "Error: adaptive"), table)
    save_figure(figure, "advection_inflation")


def localization(case: Twin) -> None:
    """Error and spread through time, in each experiment."""
    table, steps = [], torch.arange(case.y.shape[-2]) * INTERVAL
    figure, axes = plt.subplots(2, 4, figsize=(10, 4.2), sharex=True, sharey=True)
    for axis, (name, (description, method)) in zip(axes.flat, EXPERIMENTS.items(), strict=True):
        estimate = assimilate(method, case)
        error, spread = curves(estimate, case)
        scores = residual(estimate, case.truth), error[:, -1], spread[:, -1]
        table.append((name, description, *map(mean_and_error, scores)))
        axis.plot(steps, error.mean(0), label="error")
        axis.plot(steps, spread.mean(0), "--", label="spread")
        axis.set_title(f"{name}: {description}", fontsize=9)
    axes[0, 0].legend()
    figure.supxlabel("step", fontsize=9)
    figure.supylabel("root mean square", fontsize=9)
    print_table(("Experiment", "Method", "Residual", "Last error", "Last spread"), table)
    save_figure(figure, "advection_localization")


if __name__ == "__main__":
    inflation(twin(runs=10))
    localization(twin(runs=16))
