"""The shipped learning experiments, over several seeds.

python -m experiments.learning [ROW ...]
"""

import sys
from collections.abc import Iterator

import torch
import xarray as xr
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error, print_table
from experiments.runs import OUTPUTS, run_seeds
from hybrida.workflow.free_runs import count_positive

SEEDS = (0, 1, 2)
PAIR = ("compare.models=[physical,learned]", "compare.climate=0")
LONGER = ("training.rows=24", "training.checks=10")  # the demo trains on less, to be quick
BRIEF = ("tuning.search=[]", "twin.test_times=20", "compare.burn_in=20")

TWINS = {
    "lorenz96": ("experiment=lorenz96", *LONGER),
    "lorenz96_cnn": ("experiment=lorenz96_cnn", *PAIR),
    "lorenz96_var4d": ("experiment=lorenz96", "learner=var4d", *LONGER, *PAIR),
    "lorenz63": ("experiment=lorenz63", "compare.climate=0"),
    "forced_lorenz63": ("experiment=forced_lorenz63",),
    "advection": ("experiment=advection",),
}
CONSTANTS = {"lorenz96_forcing": ("forcing", 8.0), "advection_speed": ("speed", 1.0)}


def each(values: Tensor, digits: int = 3) -> str:
    """Every seed's value."""
    return ", ".join(f"{value:.{digits}f}" for value in values)


def twins(names: list[str]) -> Iterator[list[str]]:
    """Learned against physical."""
    for name in names:
        found = run_seeds(name, ["compare", *TWINS[name]], SEEDS)
        errors = [found.get(f"{model}/analysis_rmse") for model in ("physical", "learned", "naive")]
        yield [
            name,
            *("" if values is None else mean_and_error(values) for values in errors),
            each(found["learned/rmse_ratio"]),
            each(found["learned/forecast_rmse"], 4),
            each(found["learned/valid_time"], 2),
            f"{found['learned/train_seconds'].mean():.0f}",
        ]


def constants(names: list[str]) -> Iterator[list[str]]:
    """A wrong physical constant, learned back."""
    for name in names:
        key, true = CONSTANTS[name]
        for learner in ("enkf", "var4d"):
            job = ["train", f"experiment={name}", f"learner={learner}", *BRIEF]
            found = run_seeds(f"{name}_{learner}", job, SEEDS)[f"learned/{key}"]
            yield [key, learner, each(found, 4), f"{(found / true - 1).abs().max():.2%}"]


class OtherRing(hd.ODE):
    """Not Lorenz's constants: stronger advection the other way, less damping, and an offset."""

    def tendency(self, x: Tensor) -> Tensor:
        x = x - 50
        return 1.3 * (x.roll(1, -1) - x.roll(-2, -1)) * x.roll(-1, -1) - 0.8 * x + 6


def own_file() -> Iterator[list[str]]:
    """Training on a NetCDF file of 24 places and 2,000 times, whose noise is not given."""
    model, generator = OtherRing(24, dt=0.04), torch.Generator().manual_seed(0)
    prior = hd.Gaussian(torch.full((24,), 52.0), 1.0)
    truth, y = hd.simulate(hd.StateSpace(model, prior=prior, obs_noise=0.25), 2200, 2, generator)
    y[torch.rand(y.shape, generator=generator) < 0.4] = torch.nan
    path = OUTPUTS / "ring.nc"
    path.parent.mkdir(parents=True, exist_ok=True)
    xr.DataArray(y[0, 200:], dims=("time", "x"), name="u").to_netcdf(path)
    found = run_seeds("file", ["train", "experiment=lorenz96", *LONGER, f"data.path={path}"], SEEDS)
    now, then = truth[1, 200:-1], truth[1, 201:]
    models = [hd.load(OUTPUTS / "file" / str(seed)).dynamics for seed in SEEDS]
    errors = torch.stack([(learned(now) - then).square().mean().sqrt() for learned in models])
    persistence = (now - then).square().mean().sqrt()
    yield [each(errors, 4), f"{persistence:.2f}", each(found["learned/obs_noise_std"])]


def climate() -> Iterator[list[str]]:
    """Long free runs of the learned Lorenz-96 models, beside the equations."""
    run_seeds("lorenz96", ["compare", *TWINS["lorenz96"]], SEEDS)
    true = hd.models.Lorenz96()
    start = torch.randn(16, 40, generator=torch.Generator().manual_seed(0))
    start = hd.rollout(lambda x, time: true(x), start, 500)[:, -1]
    learned = {f"seed {s}": hd.load(OUTPUTS / "lorenz96" / str(s)).dynamics for s in SEEDS}
    for name, model in {"equations": true, **learned}.items():
        runs = hd.scores.lyapunov_spectrum(model, start, 5000, dt=0.05, count=15, spin_up=300)
        lost = hd.scores.blow_up_share(model, start[:4], 100_000)
        count = count_positive(runs.mean(0))
        yield [name, mean_and_error(runs[:, 0]), f"{count}", f"{4 * lost:.0f} of 4"]


def main(names: list[str]) -> None:
    """Print the tables that have a row in `names`."""
    if chosen := [name for name in TWINS if name in names]:
        header = ["physical", "learned", "naive", "learned / physical", "forecast RMSE"]
        print_table(["experiment", *header, "valid time", "training, s"], twins(chosen))
    if chosen := [name for name in CONSTANTS if name in names]:
        print_table(["constant", "learner", "found", "largest error"], constants(chosen))
    if "file" in names:
        print_table(["forecast RMSE", "persistence", "observation error (0.5)"], own_file())
    if "climate" in names:
        print_table(["model", "leading exponent", "positive", "blow-ups"], climate())


if __name__ == "__main__":
    main(sys.argv[1:] or [*TWINS, *CONSTANTS, "file", "climate"])
