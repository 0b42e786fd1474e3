"""The time and peak memory of one large analysis, each in a fresh process.

python -m experiments.ensemble_scale
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch

import hybrida as hd
from experiments.reporting import print_table

TAPER = hd.GaspariCohn(7.28)
CASES = {
    "ETKF, 100": (hd.ETKF(100), [100_000]),
    "EnKF, 100": (hd.EnKF(100), [100_000]),
    "EnKF, 100, subspace": (hd.EnKF(100, inversion=hd.SubspaceInversion()), [100_000]),
    "LETKF, 20": (hd.LETKF(20, localization=TAPER), [10_000, 100_000, 1_000_000]),
}


@torch.no_grad()
def measure(name: str, n: int) -> tuple[str, ...]:
    """Draw an ensemble of `n` variables in float64, and analyse one observation of each."""
    import scipy.spatial  # noqa: F401 - loaded before the clock starts

    generator = torch.Generator().manual_seed(0)
    prior = hd.Gaussian(torch.zeros(n, dtype=torch.float64), 0.1)
    system = hd.StateSpace(lambda x: x, prior=prior, obs_noise=1.0, geometry=hd.Ring(n))
    _, y = hd.simulate(system, 1, generator=generator)
    start = time.process_time()
    CASES[name][0](system, y, generator=generator)
    seconds = time.process_time() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return name, f"{n:,}", f"{seconds:.1f}", f"{peak / 1e9:.2f}"


if __name__ == "__main__":
    jobs = [(name, n) for name, (_, sizes) in CASES.items() for n in sizes]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        header = ("Method, members", "Variables and observations", "Seconds", "Peak memory, GB")
        print_table(header, pool.map(measure, *zip(*jobs, strict=True)))
