"""3D-Var, 4D-Var and their ensemble forms on the Lorenz models.

The arguments name the groups to run: `published`, which has references and a figure, and `others`.
"""

import sys
from collections.abc import Iterator

import matplotlib.pyplot as plt

import hybrida as hd
from experiments.benchmarks import HEADER, LORENZ63, LORENZ96, LORENZ96_SPARSE, row
from experiments.reporting import print_table, save_figure

Line = tuple[str, ...]

# A hundredth of the background's spread is far below the analysis error.
SOLVER = hd.GaussNewton(iterations=20, tolerance=1e-2)


def var3d(background: object, dual: bool = False) -> hd.Var3D:
    """3D-Var in one step, which is exact for a linear observation operator."""
    return hd.Var3D(background, solver=hd.GaussNewton(iterations=1, dual=dual), laplace=False)


def var4d(lag: int, var: float, **options: object) -> hd.Var4D:
    """4D-Var on a window that slides by one row."""
    return hd.Var4D(lag + 1, var, shift=1, solver=SOLVER, laplace=False, **options)


def published() -> Iterator[Line]:
    yield row("3D-Var, 0.1 x climate", var3d(0.1 * LORENZ63.climate.cov), LORENZ63, 1.04)
    for name, dual in (("3D-Var", False), ("PSAS", True)):
        yield row(
            f"{name}, 0.02 x climate", var3d(0.02 * LORENZ96.climate.cov, dual), LORENZ96, 0.41
        )
    for lag, var, reference in ((1, 0.2, 0.46), (4, 0.02, 0.37)):
        name = f"4D-Var, lag {lag}, B = {var} I"
        yield row(name, var4d(lag, var), LORENZ96_SPARSE, reference, runs=8, cycles=400)


def others() -> Iterator[Line]:
    yield row("4D-Var, lag 1, B = 0.5 I", var4d(1, 0.5), LORENZ63, None, runs=16, cycles=150)
    ensemble = {"members": 20, "inflation": 1.1, "localization": hd.GaspariCohn(6.0), "hybrid": 0.9}
    envar = hd.EnVar4D(4, background=0.2, solver=SOLVER, **ensemble)
    yield row("4DEnVar, 20, window 4, B = 0.2 I", envar, LORENZ96, None, runs=4, cycles=400)
    hybrid = var4d(1, 0.1, **ensemble)
    yield row(
        "Hybrid 4D-Var, 20, lag 1, B = 0.1 I", hybrid, LORENZ96_SPARSE, None, runs=4, cycles=100
    )


def draw(lines: list[Line]) -> None:
    """Each score beside its reference."""
    figure, axis = plt.subplots(figsize=(7, 2.4))
    names = [f"{line[0]}: {line[1]}" for line in lines]
    scores, references = ([float(line[i].split()[0]) for line in lines] for i in (2, 3))
    axis.barh(names, scores, color="C0", label="hybrida")
    margins = [0.1 * reference for reference in references]
    axis.errorbar(references, names, xerr=margins, fmt="ko", label="Reference, ± 10%")
    axis.set(xlabel="Analysis RMSE", ylim=(len(lines) - 0.5, -0.5))
    axis.legend()
    save_figure(figure, "variational_benchmarks")


if __name__ == "__main__":
    for group in sys.argv[1:] or ["published", "others"]:
        lines = list({"published": published, "others": others}[group]())
        print_table(HEADER, lines)
        if group == "published":
            draw(lines)
