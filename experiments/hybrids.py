"""Hybrid, sparse and stiff surrogates, and the laser, over three seeds.

python -m experiments.hybrids [two_scale] [long_record] [sparse] [kuramoto] [laser]
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial

import hybrida as hd
from experiments.learning import each
from experiments.reporting import mean_and_error, print_table
from experiments.runs import OUTPUTS, run_seeds

SEEDS = (0, 1, 2)
CLOSURES = ("physical", "learned", "hybrid", "hybrid_step", "hybrid_noise", "oracle")
LASERS = ("physical", "hybrid", "learned", "naive", "persistence", "autoregression")
EQUATIONS = {
    "sparse_lorenz96": {"x[i]": {"1": 8, "x[i]": -1, "x[i-2] x[i-1]": -1, "x[i-1] x[i+1]": 1}},
    "sparse_lorenz63": {
        "x": {"x": -10, "y": 10},
        "y": {"x": 28, "y": -1, "x z": -1},
        "z": {"z": -8 / 3, "x y": 1},
    },
}

Rows = Iterator[list[str]]
Terms = dict[str, dict[str, float]]


def twin(name: str, models: Sequence[str], reference: str, *arguments: str) -> Rows:
    """Each model's scores, and its analysis RMSE over that of `reference`."""
    found = run_seeds(name, ["compare", *arguments], SEEDS)
    for model in models:
        rmse = found[f"{model}/analysis_rmse"]
        yield [
            model,
            mean_and_error(rmse, 4),
            each(rmse / found[f"{reference}/analysis_rmse"]),
            mean_and_error(found[f"{model}/forecast_rmse"], 4),
            each(found[f"{model}/valid_time"], 1),
            f"{found[f'{model}/spread_over_error'].mean():.2f}",
        ]


def discrepancy(found: Terms, true: Terms) -> tuple[int, int, float]:
    """How many true terms are missing and false ones kept, and the largest relative error."""
    ours, theirs = ({(v, k): c for v in t for k, c in t[v].items()} for t in (found, true))
    worst = max(abs(ours.get(term, 0) / value - 1) for term, value in theirs.items())
    return len(theirs.keys() - ours.keys()), len(ours.keys() - theirs.keys()), worst


def sparse() -> Rows:
    """The equations that were found, against the true ones."""
    for name, true in EQUATIONS.items():
        ratios = run_seeds(name, ["compare", f"experiment={name}"], SEEDS)["learned/rmse_ratio"]
        for seed, ratio in zip(SEEDS, ratios, strict=True):
            model = hd.load(OUTPUTS / name / str(seed)).dynamics
            missing, false, worst = discrepancy(model.coefficients(), true)
            equations = "<br>".join(f"`{line}`" for line in model.equations().splitlines())
            yield [f"{seed}", equations, f"{missing}, {false}", f"{worst:.2%}", f"{ratio:.3f}"]


def laser() -> Rows:
    """Predictions of the measured laser."""
    found = run_seeds("laser", ["compare", "experiment=laser"], SEEDS)
    for model in LASERS:
        nmse, times = found[f"{model}/one_step_nmse"], found[f"{model}/valid_time"]
        yield [model, f"{nmse.mean():.4f}", each(nmse, 4), each(times, 1)]


def twin_header(reference: str) -> list[str]:
    scores = ["Forecast RMSE", "Valid time (rows)", "Spread / error"]
    return ["Model", "Analysis RMSE", f"Over {reference}", *scores]


LONG = ("experiment=two_scale", "twin.times=5000", "compare.models=[learned,hybrid]")
STUDIES = {
    "two_scale": (
        twin_header("oracle"),
        partial(twin, "two_scale", CLOSURES, "oracle", "experiment=two_scale"),
    ),
    "long_record": (
        twin_header("hybrid"),
        partial(twin, "two_scale_long", CLOSURES[1:3], "hybrid", *LONG),
    ),
    "sparse": (["Seed", "Found", "Missing, false", "Largest error", "RMSE over physical"], sparse),
    "kuramoto": (
        twin_header("physical"),
        partial(twin, "kuramoto", CLOSURES[:2], "physical", "experiment=kuramoto"),
    ),
    "laser": (["Model", "One-step error / variance", "Each seed", "Valid time (rows)"], laser),
}

if __name__ == "__main__":
    for study in sys.argv[1:] or STUDIES:
        header, rows = STUDIES[study]
        print_table(header, rows())
