"""hybrida against DAPPER and iterative_ensemble_smoother, timed in turn on one thread in float64.

    python -m experiments.speed [ROW ...]

The peers are installed into outputs/peers on first use. Run it on an idle machine.
"""

import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import hybrida as hd
from experiments.benchmarks import LORENZ63, LORENZ96, Benchmark
from experiments.peak import Peak
from experiments.reporting import print_table

HOME = Path(os.environ.get("PEERS", "outputs/peers")).absolute()
PEERS = ("dapper==1.7.1", "iterative_ensemble_smoother==1.2.0")
REPEATS = 7


@dataclass(frozen=True)
class Case:
    """`runs` twins of `cycles` rows, and the least speed-up wanted `eager` and `compiled`."""

    benchmark: Benchmark
    members: int
    inflation: float
    runs: int
    cycles: int
    eager: float | None
    compiled: float | None
    rotate: bool = False
    half_width: float | None = None
    likelihood: bool = False
    """DAPPER computes none."""

    def method(self) -> hd.EnsembleFilter:
        options = {"rotate": self.rotate, "likelihood": self.likelihood}
        if self.half_width is None:
            return hd.ETKF(self.members, self.inflation, **options)
        taper = hd.GaspariCohn(self.half_width)
        return hd.LETKF(self.members, self.inflation, taper, tile=2, **options)  # as DAPPER's


LARGE = replace(LORENZ96, name="Lorenz-96, 4,000", dynamics=hd.models.Lorenz96(4000))
CASES = {
    "etkf": Case(LORENZ96, 24, 1.02, 1, 1000, 1.3, 3),
    "etkf-batch": Case(LORENZ96, 24, 1.02, 64, 300, 6, 10),
    "likelihood": Case(LORENZ96, 24, 1.02, 1, 1000, 1.3, 3, likelihood=True),
    "likelihood-batch": Case(LORENZ96, 24, 1.02, 64, 300, 6, 10, likelihood=True),
    "lorenz63": Case(LORENZ63, 10, 1.02, 1, 300, None, 4, rotate=True),
    "lorenz63-batch": Case(LORENZ63, 10, 1.02, 64, 300, 20, 20, rotate=True),
    "letkf": Case(LORENZ96, 7, 1.04, 1, 300, 8, 8, half_width=7.28),
    "letkf-large": Case(LARGE, 20, 1.04, 1, 4, 15, None, half_width=7.28),
}


class Peers:
    """The process in which the peers run."""

    def __init__(self) -> None:
        python = HOME / "bin" / "python"
        if not (HOME / "dpr_config.yaml").exists():
            subprocess.run([sys.executable, "-m", "venv", HOME], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
            (HOME / "dpr_config.yaml").write_text('data_root: "$cwd"\nliveplotting: no\n')
        settings = {"PYTHONPATH": str(Path(__file__).parent.parent), "MPLBACKEND": "agg"}
        self.process = subprocess.Popen(
            [python, "-m", "experiments.peers"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=HOME,
            env=os.environ | settings | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )

    def __call__(self, name: str, **arguments: Any) -> dict[str, Any]:
        print(json.dumps([name, arguments]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def seconds(function: Callable[[], object]) -> float:
    """How long one call takes."""
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def in_turn(*timers: Callable[[], float]) -> list[float]:
    """The median of each of `timers`, which take turns."""
    rounds = [[timer() for timer in timers] for _ in range(REPEATS)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


@torch.no_grad()
def filter_rows(name: str, peers: Peers) -> Iterator[list[str]]:
    """One case, eager and compiled."""
    case = CASES[name]
    twins = replace(case.benchmark, burn_in=0, prior_var=max(case.benchmark.prior_var, 0.04))
    system, truth, y = twins.twin(case.runs, case.cycles)
    y[:, 0] = torch.nan  # DAPPER's first observation comes a cycle after its prior
    start, variances = system.prior.mean, {"obs_var": twins.obs_var, "prior_var": twins.prior_var}
    np.savez(HOME / "problem.npz", truth=truth[:1], y=y[:1], start=start[:1], **variances)
    if case.runs == 1:
        system, y = system.replace(prior=hd.Gaussian(start[0], twins.prior_var)), y[0]
    options = {key: getattr(case, key) for key in ("members", "inflation", "rotate", "half_width")}
    options |= {"problem": "problem.npz", "model": "lorenz63" if system.n == 3 else "lorenz96"}
    their_error = np.mean(peers("dapper_filter", scored=True, **options)["errors"])
    for mode, wanted in (("eager", case.eager), ("compiled", case.compiled)):
        if wanted is None:
            continue
        method = case.method().compile() if mode == "compiled" else case.method()
        torch.manual_seed(0)
        began = time.perf_counter()
        means = method(system, y).mean.view(truth.shape)
        first = time.perf_counter() - began
        theirs, ours = in_turn(
            lambda: peers("dapper_filter", scored=False, **options)["seconds"],
            lambda method=method: seconds(lambda: method(system, y)) / truth[..., 0].numel(),
        )
        yield [
            f"{twins.name}, {type(method).__name__}, {case.members}"
            + ", with likelihood" * case.likelihood,
            f"{case.runs}, {mode}",
            *(f"{1e3 * each:.3g}" for each in (theirs, ours)),
            f"{theirs / ours:.1f}",
            f"{wanted:g}",
            f"{their_error:.3f}, {hd.scores.rmse(means[0], truth[0], 1):.3f}",
            f"{first:.0f}" if mode == "compiled" else "",
        ]


def esmda_step(n: int, m: int, members: int) -> dict[str, float]:
    """One step, which observes every (n / m)-th parameter as 1."""
    torch.set_num_threads(1)
    generator = torch.Generator().manual_seed(0)
    prior = torch.randn(members, n, generator=generator, dtype=torch.float64)
    with Peak() as peak:
        began = time.perf_counter()
        posterior = hd.ESMDA(1)(lambda x: x[:, :: n // m], prior, prior.new_ones(m), 1.0)
        taken = time.perf_counter() - began
    spread = float(posterior.std(0, correction=0).mean())
    return {"seconds": taken, "megabytes": peak.megabytes, "spread": spread}


def esmda_rows() -> Iterator[list[str]]:
    """Each side in a new process, where no freed memory is waiting to be reused."""
    sizes, peers = {"n": 100_000, "m": 10_000, "members": 100}, Peers()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as ours:
        rounds = [
            (peers("esmda_step", **sizes), ours.submit(esmda_step, **sizes).result())
            for _ in range(REPEATS)
        ]
    names = ("iterative_ensemble_smoother", "hybrida")
    for name, runs in zip(names, zip(*rounds, strict=True), strict=True):
        taken = statistics.median(run["seconds"] for run in runs)
        most = max(run["megabytes"] for run in runs)
        yield [name, f"{taken:.3f}", f"{most:.0f}", f"{runs[0]['spread']:.3f}"]


def gradient_row(method: hd.EnsembleFilter, learned: bool, runs: int) -> list[str]:
    """The likelihood of 24 rows with its gradient, against the same under `no_grad`."""
    system, _, y = replace(LORENZ96, burn_in=0, prior_var=0.04).twin(runs, 24)
    dynamics = hd.surrogates.Bilinear(mean=2.3, std=3.6) if learned else hd.models.Lorenz96()
    noise = hd.Diagonal(0.01, learn=True)
    system = system.replace(dynamics=dynamics.requires_grad_(), model_noise=noise).double()
    plain = torch.no_grad()(lambda: method(system, y))
    forward, both = in_turn(
        lambda: seconds(plain),
        lambda: seconds(lambda: method(system, y).log_likelihood.sum().backward()),
    )
    name = f"{type(method).__name__}, {method.members}"
    times = (f"{1e3 * each / 24:.2f}" for each in (forward, both))
    return [name, type(dynamics).__name__, f"{runs}", *times, f"{both / forward:.1f}"]


def gradient_rows() -> Iterator[list[str]]:
    """The filter that the demo trains through, and the other usual ones."""
    yield gradient_row(hd.DEnKF(24, 1.01, hd.GaspariCohn(12.0)), True, 8)
    yield gradient_row(hd.EnKF(40, 1.06), False, 8)
    yield gradient_row(hd.ETKF(24, 1.02), False, 1)
    yield gradient_row(hd.ETKF(24, 1.02), False, 8)
    yield gradient_row(hd.LETKF(7, 1.04, hd.GaspariCohn(7.28)), False, 8)


def command_rows() -> Iterator[list[str]]:
    """How long the quick commands take, from start to end."""
    for verb in ("--help", "list"):
        run = partial(subprocess.run, [sys.executable, "-m", "hybrida", verb], capture_output=True)
        yield [f"`hybrida {verb}`", f"{in_turn(partial(seconds, run))[0]:.2f}"]


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    if chosen := [name for name in CASES if name in names]:
        header = ["Case", "Runs", "DAPPER, ms", "hybrida, ms", "Times as fast", "Aim"]
        peers = Peers()
        rows = (row for name in chosen for row in filter_rows(name, peers))
        print_table([*header, "RMSE: theirs, ours", "Compiling, s"], rows)
    if "esmda" in names:
        print_table(["ESMDA step", "Seconds", "Added memory, MB", "Spread"], esmda_rows())
    if "gradient" in names:
        header = ["Filter", "Model", "Runs", "Forward, ms", "With the gradient, ms", "Ratio"]
        print_table(header, gradient_rows())
    if "commands" in names:
        print_table(["Command", "Seconds"], command_rows())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # so that compiling starts from nothing
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", cache)
        main(sys.argv[1:] or [*CASES, "esmda", "gradient", "commands"])
