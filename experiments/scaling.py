"""How time and memory grow. Arguments name the parts to run.

python -m experiments.scaling [letkf] [var4d] [global] [training] [backward]

Seconds are CPU time, and memory is the peak of a fresh process for each row.
"""

import sys
import time

import scipy.spatial  # noqa: F401 - loaded before any clock starts
import torch
from torch import Tensor

import hybrida as hd
from experiments.benchmarks import LORENZ96
from experiments.measuring import in_fresh_process, peak_gigabytes, product_flops, share_of_peak
from experiments.reporting import print_table

SIZES = (10_000, 100_000, 1_000_000)
METHODS = {
    "LETKF, 20 members, 2 rows": (hd.LETKF(20, 1.02, hd.GaspariCohn(7.28)), 2),
    "4D-Var, one window of 4 rows": (hd.Var4D(4, solver=hd.GaussNewton(tolerance=1e-3)), 4),
    "ETKF, 100 members, 1 row": (hd.ETKF(100), 1),
    "EnKF, 100 members, 1 row": (hd.EnKF(100), 1),
    "The same by subspace inversion": (hd.EnKF(100, inversion=hd.SubspaceInversion()), 1),
}
LETKF, VAR4D, *GLOBAL = METHODS

Row = tuple[object, ...]


def twin(n: int, rows: int) -> tuple[hd.StateSpace, Tensor, Tensor]:
    """Lorenz-96 in float64 with all `n` variables observed, started from repeats of one state."""
    generator = torch.Generator().manual_seed(0)
    prior = hd.Gaussian(LORENZ96.attractor(1, generator)[0].repeat(n // 40), 0.1)
    system = hd.StateSpace(hd.models.Lorenz96(n), prior=prior, obs_noise=1.0, geometry=hd.Ring(n))
    return system, *hd.simulate(system, rows, generator=generator)


@torch.no_grad()
def assimilation(name: str, n: int) -> Row:
    """One call of a method, from the prior."""
    method, rows = METHODS[name]
    method(*twin(1000, rows)[::2])  # so that no first use of a library is timed
    system, truth, y = twin(n, rows)
    began = time.process_time()
    estimate = method(system, y, generator=torch.Generator().manual_seed(1))
    seconds = time.process_time() - began
    if estimate.converged is not None and not estimate.converged.all():
        name += " (not converged)"
    error = hd.scores.rmse(estimate.mean, truth)
    costs = f"{seconds:.2f}", f"{1e6 * seconds / n:.1f}", f"{peak_gigabytes():.2f}"
    small = twin(10_000, rows)[::2]  # counting slows a run, and the count is linear in n
    flops = product_flops(lambda: method(*small)) * n / 10_000
    return name, f"{n:,}", *costs, f"{error:.3f}", share_of_peak(flops, seconds) if flops else "-"


def training(rows: int) -> Row:
    """Thirty steps through the EnKF and one held-out check, on a record of 40 variables."""
    system, _, y = twin(40, 1000)
    y = y.float().repeat(rows // 1000, 1)  # memory does not depend on what the record holds
    system = system.float().replace(
        dynamics=hd.surrogates.Bilinear(mean=y.mean(), std=y.std()),
        model_noise=hd.Diagonal(1.0, learn=True),
    )
    objective = hd.learning.FilterLikelihood(hd.DEnKF(20, localization=hd.GaspariCohn(7.0)))
    hd.learning.fit(system, objective, y, hd.learning.Recipe(steps=30, checks=1))
    return f"{rows:,}", f"{y.nbytes / 1e6:.1f}", f"{1e3 * peak_gigabytes():.0f}"


def backward(iterations: int) -> Row:
    """The gradient of a 4D-Var's error in the forcing, after a set number of outer steps."""
    system, truth, y = twin(10_000, 4)
    forcing = system.dynamics.forcing.requires_grad_()
    method = hd.Var4D(4, solver=hd.GaussNewton(iterations, tolerance=0.0))
    began = time.process_time()
    loss = (method(system, y).mean - truth).square().mean()
    forward, repeats = time.process_time() - began, []
    for _ in range(5):
        began = time.process_time()
        (gradient,) = torch.autograd.grad(loss, forcing, retain_graph=True)
        repeats.append(time.process_time() - began)
    seconds = f"{forward:.2f}", f"{sorted(repeats)[2]:.3f}"
    return iterations, *seconds, f"{1e3 * peak_gigabytes():.0f}", f"{gradient:.5g}"


SIZED = ("Method", "Variables", "Seconds", "µs a variable", "Peak memory, GB", "RMSE", "Products")
PARTS = {
    "letkf": (SIZED, assimilation, [(LETKF, n) for n in SIZES]),
    "var4d": (SIZED, assimilation, [(VAR4D, n) for n in SIZES]),
    "global": (SIZED, assimilation, [(name, 100_000) for name in GLOBAL]),
    "training": (
        ("Rows", "The record, MB", "Peak memory, MB"),
        training,
        [(2_000,), (20_000,), (200_000,)],
    ),
    "backward": (
        ("Outer steps", "Forward, s", "Backward, s", "Peak memory, MB", "Gradient"),
        backward,
        [(4,), (16,), (64,)],
    ),
}


if __name__ == "__main__":
    for header, measure, cases in (PARTS[name] for name in sys.argv[1:] or PARTS):
        print_table(header, (in_fresh_process(measure, *case) for case in cases))
