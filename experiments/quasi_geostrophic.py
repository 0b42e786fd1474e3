"""The LETKF on the quasi-geostrophic double gyre. Arguments name the seeds to run.

The set-up is that of Sakov and Oke, A deterministic formulation of the ensemble Kalman filter, as
DAPPER runs it. The free run and each seed's result are kept in outputs/quasi_geostrophic, so an
interrupted study carries on. Delete that folder to start afresh.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error, print_table, save_figure
from hybrida.core.atomic import save

KEPT = Path("outputs/quasi_geostrophic")
MODEL = hd.models.QuasiGeostrophic()
MEMBERS, OBSERVATIONS, VAR, CYCLES, BURN_IN, REFERENCE = 25, 300, 4.0, 300, 50, 0.64
METHOD = hd.LETKF(MEMBERS, 1.04, hd.GaspariCohn(18.2), tile=2, likelihood=False)

Result = dict[str, Tensor]


def kept(name: str, compute: Callable[[], Result]) -> Result:
    """The result of `compute`, from its file if it has run before."""
    path = KEPT / f"{name}.pt"
    if not path.exists():
        save(compute(), path)
    return torch.load(path)


def free_run() -> Result:
    """400 states, ten cycles apart, after 700 cycles of spin-up from rest."""
    x, states = torch.zeros(MODEL.n), []
    for cycle in range(700 + 3991):
        if cycle >= 700 and cycle % 10 == 0:
            states.append(x)
        x = MODEL(x)
    return {"states": torch.stack(states)}


def tracks(generator: torch.Generator) -> Tensor:
    """Cells (T, m, 2) evenly spaced along the flattened grid, shifted at random in each cycle."""
    first = torch.arange(OBSERVATIONS) * MODEL.n // OBSERVATIONS
    shifts = torch.randint(MODEL.n // OBSERVATIONS, (CYCLES + 1, 1), generator=generator)
    return MODEL.geometry.coordinates[first + shifts]


def twin(seed: int) -> Result:
    """One experiment, whose truth and members start as different states of the free run."""
    generator, climate = torch.Generator().manual_seed(seed), kept("climate", free_run)["states"]
    starts = climate[torch.randperm(len(climate), generator=generator)[: MEMBERS + 1]]
    observe = hd.Interpolation(MODEL.geometry, tracks(generator), moving=True)
    prior = hd.Gaussian(starts[0], 0.0)
    system = hd.StateSpace(MODEL, observe, prior=prior, obs_noise=VAR, geometry=MODEL.geometry)
    truth, y = (rows[1:] for rows in hd.simulate(system, CYCLES + 1, generator=generator))
    # The filter is given its members, and a prior that says nothing of the truth.
    system = system.replace(prior=hd.Gaussian(starts[1:].mean(0), 1.0))
    began = time.process_time()
    estimate = METHOD(system, y, state=hd.State(1, {"ensemble": starts[1:]}), generator=generator)
    return {
        "seconds": torch.tensor(time.process_time() - began),
        "error": (estimate.mean - truth).square().mean(-1).sqrt(),
        "spread": estimate.var.mean(-1).sqrt(),
        "climate": (climate.mean(0) - truth).square().mean(-1).sqrt(),
        "maps": torch.stack([truth[-1], estimate.mean[-1]]),
        "places": observe.positions[-1].clone(),
    }


def draw(results: dict[int, Result]) -> None:
    """The last cycle of the first run, and the errors of all."""
    figure, axes = plt.subplot_mosaic("abc;ddd", figsize=(9, 5.2), height_ratios=(3, 2))
    first = next(iter(results.values()))
    truth, mean = first["maps"].unflatten(-1, MODEL.geometry.shape)
    maps = {"True stream function": truth, "Analysis": mean, "Its error": mean - truth}
    for key, (title, field) in zip("abc", maps.items(), strict=True):
        limit = float((field if key == "c" else truth).abs().max())
        image = axes[key].imshow(field, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes[key].set(title=title, xticks=[], yticks=[])
        figure.colorbar(image, shrink=0.8)
    axes["b"].plot(*first["places"].flip(-1).T, "k.", markersize=1.5)
    axes["b"].set(title="Analysis, and its observations")
    cycles, below = range(1, CYCLES + 1), axes["d"]
    for index, (seed, result) in enumerate(results.items()):
        below.plot(cycles, result["error"], f"C{index}", label=f"Error, seed {seed}")
        below.plot(cycles, result["spread"], f"C{index}:", label=None if index else "Spread")
    below.axhline(REFERENCE, color="k", linewidth=0.8, label="Reference")
    below.set(xlabel="Cycle", ylabel="RMS", xlim=(0, CYCLES), ylim=(0, 3))
    below.legend(ncols=5)
    save_figure(figure, "quasi_geostrophic")


@torch.no_grad()
def main(seeds: list[int]) -> None:
    results = {seed: kept(f"seed_{seed}", lambda seed=seed: twin(seed)) for seed in seeds}
    keys = ("error", "spread", "climate")
    scores = torch.tensor([[r[key][BURN_IN:].mean() for key in keys] for r in results.values()])
    rows = [
        (seed, *(f"{score:.3f}" for score in row), f"{result['seconds'] / CYCLES:.2f}")
        for (seed, result), row in zip(results.items(), scores, strict=True)
    ]
    if len(seeds) > 1:
        rows.append(("Mean", *map(mean_and_error, scores.T), ""))
    print_table(("Seed", "RMSE", "Spread", "RMSE of the climate's mean", "Seconds a cycle"), rows)
    draw(results)


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [0, 1, 2])
