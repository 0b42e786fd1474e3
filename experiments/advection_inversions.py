"""The inversion schemes with 500 correlated observations: Evensen's section 14.6.

python -m experiments.advection_inversions
"""

import matplotlib.pyplot as plt
import torch

import hybrida as hd
from experiments.advection import CELLS, IMPROVED, LENGTH, assimilate, residual, twin
from experiments.reporting import mean_and_error, print_table, save_figure

SHARE = 0.999
# The book's experiments 4 and 5, and 9 and 10, are the same analysis computed in two ways.
INVERSIONS = {
    ("1", "6", "pseudo-inverse, exact errors"): hd.PseudoInversion(SHARE),
    ("2", "7", "pseudo-inverse, sampled errors"): hd.PseudoInversion(SHARE, sampled=True),
    ("3", "8", "subspace, exact errors"): hd.SubspaceInversion(SHARE),
    ("4, 5", "9, 10", "subspace, sampled errors"): hd.SubspaceInversion(SHARE, sampled=True),
}


def main(runs: int = 20) -> None:
    noise = hd.Stationary(hd.Ring(CELLS // 2), LENGTH / 2, var=0.09)
    case = twin(runs, updates=5, observe=hd.Selection(range(0, CELLS, 2)), obs_noise=noise)
    options = {"sampling": IMPROVED, "perturbations": hd.Sampling("variance", oversample=4)}
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True)
    table, updates = [], torch.arange(1, 6)
    for k, (kind, axis) in enumerate(zip((hd.EnKF, hd.ETKF), axes, strict=True)):
        for ((*numbers, name), inversion), marker in zip(INVERSIONS.items(), "os^v", strict=True):
            estimate = assimilate(kind(100, inversion=inversion, **options), case)
            error = (estimate.mean - case.truth).square().mean(-1).sqrt()[:, 1:]
            spread = estimate.var.mean(-1).sqrt()[:, 1:]
            scores = residual(estimate, case.truth), error[:, -1], spread[:, -1]
            table.append((numbers[k], kind.__name__, name, *map(mean_and_error, scores)))
            (line,) = axis.plot(updates, error.mean(0), marker=marker, ms=4, lw=1, label=name)
            axis.plot(updates, spread.mean(0), ":", color=line.get_color())
        axis.set(title=kind.__name__, xlabel="update", xticks=updates)
    axes[0].set(ylabel="error (solid) and spread (dotted)", ylim=(0, None))
    axes[1].legend()
    print_table(("Experiment", "Scheme", "Inversion", "Residual", "Last error", "Spread"), table)
    save_figure(figure, "advection_inversions")


if __name__ == "__main__":
    main()
