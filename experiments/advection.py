"""Sampling and square-root schemes on linear advection: Evensen's tables 11.1 and 13.1.

python -m experiments.advection [A B ...]
"""

import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import hybrida as hd
from experiments.benchmarks import Twin
from experiments.reporting import mean_and_error, print_table

CELLS, STEPS, INTERVAL, LENGTH = 1000, 300, 5, 20.0
CORRECTED, IMPROVED = hd.Sampling("variance"), hd.Sampling("variance", oversample=6)


def twin(runs: int, updates: int = STEPS // INTERVAL, seed: int = 0, **parts: Any) -> Twin:
    """The set-up of section 4.1.3, in float32. Row k is step 5 k, and row 0 is not observed.

    `parts` replace those of the system.
    """
    generator, ring = torch.Generator().manual_seed(seed), hd.Ring(CELLS)
    field = hd.Stationary(ring, LENGTH)
    start, error = field.sample(torch.zeros(2, runs, CELLS), generator)
    system = hd.StateSpace(
        hd.models.Advection(CELLS, steps=INTERVAL),
        hd.Selection(range(CELLS // 8, CELLS, CELLS // 4)),
        prior=hd.Gaussian(start + error, field),
        obs_noise=0.01,
        geometry=ring,
    ).replace(**parts)
    known = system.replace(prior=hd.Gaussian(start, 0.0))
    truth, y = hd.simulate(known, updates + 1, generator=generator)
    y[:, 0] = torch.nan
    return Twin(system, truth, y)


@torch.no_grad()
def assimilate(method: hd.EnsembleFilter, case: Twin, seed: int = 0) -> hd.Estimate:
    """Run `method`, with draws that are independent of those that made `case`."""
    return method(case.system, case.y, generator=torch.Generator().manual_seed(2**30 + seed))


def residual(estimate: hd.Estimate, truth: Tensor) -> Tensor:
    """The root (runs,) of the mean square error over all cells and all 301 steps.

    An error only travels between updates, so each row stands for the five steps that follow it.
    """
    squares = (estimate.mean - truth).square().mean(-1)
    return squares.repeat_interleave(INTERVAL, -1)[:, : 1 - INTERVAL].mean(-1).sqrt()


def stochastic(
    members: int = 100, start: int = 1, perturbations: hd.Sampling = CORRECTED, **options: Any
) -> hd.EnKF:
    """The EnKF with corrected moments, and a first ensemble from `start` times as many members."""
    sampling = hd.Sampling("variance", start)
    return hd.EnKF(members, sampling=sampling, perturbations=perturbations, **options)


# The book's gain in H and I comes from the fixed subspace, which its text does not mention. The
# starred rows follow the text.
PLAIN, FREE = hd.Sampling("nothing"), hd.Sampling("variance", 30)
FIXED = hd.Sampling("variance", 30, fixed_subspace=True)
EXPERIMENTS = {
    "A": ("EnKF, plain draws", hd.EnKF(100, sampling=PLAIN, perturbations=PLAIN), 0.762),
    "B": ("EnKF, corrected moments", stochastic(), 0.759),
    "B150": ("B with 150 members", stochastic(150), 0.681),
    "B200": ("B with 200 members", stochastic(200), 0.651),
    "B250": ("B with 250 members", stochastic(250), 0.626),
    "C": ("B, first ensemble from 200", stochastic(start=2), 0.715),
    "D": ("B, first ensemble from 400", stochastic(start=4), 0.683),
    "E": ("B, first ensemble from 600", stochastic(start=6), 0.679),
    "H": ("E, perturbations from 3000, fixed subspace", stochastic(100, 6, FIXED), 0.627),
    "I": ("B, perturbations from 3000, fixed subspace", stochastic(100, 1, FIXED), 0.706),
    "F": ("Square root", hd.ETKF(100, sampling=CORRECTED), 0.696),
    "FS": ("F with rotation", hd.ETKF(100, sampling=CORRECTED, rotate=True), 0.689),
    "G": ("F, first ensemble from 600", hd.ETKF(100, sampling=IMPROVED), 0.596),
    "GS": ("G with rotation", hd.ETKF(100, sampling=IMPROVED, rotate=True), 0.605),
    "H*": ("H without the fixed subspace", stochastic(100, 6, FREE), 0.627),
    "I*": ("I without the fixed subspace", stochastic(100, 1, FREE), 0.706),
}


def rows(names: list[str], runs: int = 50) -> Iterator[tuple[object, ...]]:
    case = twin(runs)
    for name in names:
        description, method, book = EXPERIMENTS[name]
        scores = residual(assimilate(method, case), case.truth)
        verdict = "yes" if abs(scores.mean() - book) <= 0.04 else "NO"
        yield name, description, mean_and_error(scores), f"{book:.3f}", verdict


if __name__ == "__main__":
    header = ("Experiment", "Method", "Residual", "Book", "Within 0.04")
    print_table(header, rows(sys.argv[1:] or list(EXPERIMENTS)))
