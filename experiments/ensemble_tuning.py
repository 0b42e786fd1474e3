"""Tune the LETKF's inflation and half-width by the gradient of its likelihood, with no truth.

python -m experiments.ensemble_tuning
"""

from collections.abc import Iterator

import torch

import hybrida as hd
from experiments.benchmarks import LORENZ96, errors
from experiments.reporting import mean_and_error, print_table

ROWS_PER_STEP = 20


def tune(inflation: float, half_width: float, seed: int = 1) -> tuple[float, float]:
    """The two values after one pass over four records of 1,200 rows."""
    factor = hd.MultiplicativeInflation(inflation, learn=True)
    taper = hd.GaspariCohn(half_width, learn=True)
    method, generator = hd.LETKF(7, factor, taper, rotate=True), torch.Generator().manual_seed(0)
    system, _, y = LORENZ96.twin(runs=4, cycles=800, seed=seed)
    pieces, state = y.split(ROWS_PER_STEP, dim=-2), None
    groups = [{"params": factor.parameters(), "lr": 0.01}, {"params": taper.parameters()}]
    optimiser = torch.optim.Adam(groups, lr=0.1, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(pieces))
    for piece in pieces:
        estimate = method(system, piece, state=state, generator=generator)
        optimiser.zero_grad()
        (-estimate.log_likelihood.mean()).backward()
        optimiser.step()
        schedule.step()
        state = estimate.state.detach()
    return factor().item(), taper.half_width().item()


def rows() -> Iterator[tuple[str, ...]]:
    settings = {"published": (1.04, 7.28)}
    for start in [(1.2, 2.0), (1.15, 16.0)]:
        settings[f"start {start}"] = start
        settings[f"tuned from {start}"] = tune(*start)
    for name, (inflation, half_width) in settings.items():
        method = hd.LETKF(7, inflation, hd.GaspariCohn(half_width), rotate=True, likelihood=False)
        scores = errors(method, LORENZ96, runs=8, cycles=600)
        yield name, f"{inflation:.3f}", f"{half_width:.2f}", mean_and_error(scores)


if __name__ == "__main__":
    print_table(("Setting", "Inflation", "Half-width", "RMSE"), rows())
