"""Each learner's skill on Lorenz-96, against the share of variables observed and their noise.

python -m experiments.learner_map
"""

import itertools

import matplotlib.pyplot as plt

from experiments.reporting import print_table, save_figure
from experiments.runs import run_jobs
from hybrida.report.style import colour

SHARES, NOISES = (1.0, 0.5, 0.25), (0.5, 1.0, 2.0)
LEARNERS = {"learned": "enkf", "var4d": "var4d", "em": "em", "naive": "naive"}
JOB = ("compare", "experiment=lorenz96_learners", "compare.seeds=[0,1,2]")
PANELS = {
    "rmse_ratio": "analysis RMSE over\nthe true model's",
    "valid_time": "valid time\n(Lyapunov times)",
}


def main() -> None:
    cells = list(itertools.product(SHARES, NOISES))
    jobs = {
        f"learner_map/{share}_{noise}": [*JOB, f"twin.observed={share}", f"data.noise_std={noise}"]
        for share, noise in cells
    }
    found = dict(zip(cells, run_jobs(jobs), strict=True))
    rows = [
        [
            f"{share:.0%}",
            f"{noise:g}",
            f"{cell['physical/analysis_rmse']:.3f}",
            *(f"{cell[f'{k}/rmse_ratio']:.2f} / {cell[f'{k}/valid_time']:.1f}" for k in LEARNERS),
        ]
        for (share, noise), cell in found.items()
    ]
    seconds = [sum(cell[f"{k}/train_seconds"] for cell in found.values()) / 9 for k in LEARNERS]
    rows.append(["Training, s", "", "", *(f"{each:.0f}" for each in seconds)])
    print_table(["Observed", "Noise", "True model's RMSE", *LEARNERS.values()], rows)

    figure, panels = plt.subplots(2, 3, figsize=(9, 5), sharex=True, sharey="row")
    for axes_row, (score, label) in zip(panels, PANELS.items(), strict=True):
        for axes, share in zip(axes_row, SHARES, strict=True):
            for (key, name), marker in zip(LEARNERS.items(), "os^x", strict=True):
                values = [found[share, noise][f"{key}/{score}"] for noise in NOISES]
                axes.plot(NOISES, values, marker=marker, color=colour(key), label=name)
        axes_row[0].set_ylabel(label)
    for top, bottom, share in zip(*panels, SHARES, strict=True):
        top.set(title=f"{share:.0%} observed", yscale="log")
        top.set_yticks([1, 1.25, 1.5, 2, 3, 5, 7], ["1", "1.25", "1.5", "2", "3", "5", "7"])
        top.minorticks_off()
        bottom.set(xlabel="observation error", xticks=NOISES)
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save_figure(figure, "learner_map")


if __name__ == "__main__":
    main()
