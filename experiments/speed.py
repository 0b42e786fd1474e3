"""hybrida against its fastest peers, timed in turn on one thread in float64.

    python -m experiments.speed [ROW ...]

Times are those of the processor. The peers are installed under outputs/peers on first use. The rows
"cycles", "laser" and "demo" compare with the checkout of a release, named by the variable RELEASE.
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
from unittest.mock import patch

import numpy as np
import torch

import hybrida as hd
from experiments.benchmarks import LORENZ63, LORENZ96, Benchmark
from experiments.peak import Peak
from experiments.reporting import print_table

ROOT = Path(__file__).parent.parent
HOME = Path(os.environ.get("PEERS", "outputs/peers")).absolute()
PEERS = {
    "dapper": ("dapper==1.7.1", "iterative_ensemble_smoother==1.2.0"),
    "dynamax": ("dynamax==1.0.3", "statsmodels==0.15.0"),
}
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}
ROWS = 20_000
REPEATS = 7


@dataclass(frozen=True)
class Case:
    """`runs` twins of `cycles` rows, to be filtered in each of `modes`."""

    benchmark: Benchmark
    members: int
    inflation: float
    runs: int
    cycles: int
    modes: tuple[str, ...] = ("eager", "compiled")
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
    "etkf": Case(LORENZ96, 24, 1.02, 1, 1000),
    "etkf-batch": Case(LORENZ96, 24, 1.02, 64, 300),
    "likelihood": Case(LORENZ96, 24, 1.02, 1, 1000, likelihood=True),
    "lorenz63": Case(LORENZ63, 10, 1.02, 1, 300, ("eager",), rotate=True),
    "lorenz63-long": Case(LORENZ63, 10, 1.02, 1, 2000, ("compiled",), rotate=True),
    "lorenz63-batch": Case(LORENZ63, 10, 1.02, 64, 300, rotate=True),
    "letkf": Case(LORENZ96, 7, 1.04, 1, 300, half_width=7.28),
    "letkf-large": Case(LARGE, 20, 1.04, 1, 5, ("eager",), half_width=7.28),
}


TRAININGS = {
    "laser": (["train", "experiment=laser"], "learned/one_step_nmse"),
    "demo": (["compare", "experiment=lorenz96"], "learned/rmse_ratio"),
}


class Peers:
    """A process in the environment `name` of `PEERS`."""

    def __init__(self, name: str) -> None:
        self.home = HOME / name
        python, marker = self.home / "bin" / "python", self.home / "dpr_config.yaml"
        if not marker.exists():
            subprocess.run([sys.executable, "-m", "venv", self.home], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", *PEERS[name]], check=True)
            marker.write_text('data_root: "$cwd"\nliveplotting: no\n')
        settings = {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}
        self.process = subprocess.Popen(
            [python, "-m", "experiments.peers"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=self.home,
            env=os.environ | settings | ONE_THREAD,
        )

    def __call__(self, name: str, **arguments: Any) -> dict[str, Any]:
        print(json.dumps([name, arguments]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def seconds(function: Callable[[], object]) -> float:
    """The processor time of one call, with that of a compiler or command which it starts."""

    def clock() -> float:
        return time.process_time() + sum(os.times()[2:4])

    began = clock()
    function()
    return clock() - began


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
    shown = {"truth": truth[:1, :1000], "y": y[:1, :1000], "start": start[:1]}
    np.savez(peers.home / "problem.npz", **shown, **variances)
    if case.runs == 1:
        system, y = system.replace(prior=hd.Gaussian(start[0], twins.prior_var)), y[0]
    options = {key: getattr(case, key) for key in ("members", "inflation", "rotate", "half_width")}
    options |= {"problem": "problem.npz", "model": "lorenz63" if system.n == 3 else "lorenz96"}
    their_error = np.mean(peers("dapper_filter", scored=True, **options)["errors"])
    for mode in case.modes:
        method = case.method().compile() if mode == "compiled" else case.method()
        torch.manual_seed(0)
        first = seconds(partial(method, system, y))
        means = method(system, y).mean.view(truth.shape)
        theirs, whole, start = in_turn(
            lambda: peers("dapper_filter", scored=False, **options)["seconds"],
            partial(seconds, partial(method, system, y)),
            partial(seconds, partial(method, system, y[..., :2, :])),
        )
        ours = (whole - start) / (case.runs * (case.cycles - 2))
        yield [
            f"{twins.name}, {type(method).__name__}, {case.members}"
            + ", with likelihood" * case.likelihood,
            f"{case.runs} x {case.cycles:,}, {mode}",
            *(f"{1e3 * each:.3g}" for each in (theirs, ours)),
            f"{theirs / ours:.1f}",
            f"{their_error:.3f}, {hd.scores.rmse(means[0, :1000], truth[0, :1000], 1):.3f}",
            f"{first - whole:.0f}" if mode == "compiled" else "",
        ]


class Network(torch.nn.Module):
    """A damped state plus a network of 64 units."""

    def __init__(self) -> None:
        super().__init__()
        self.inner, self.outer = torch.nn.Linear(3, 64), torch.nn.Linear(64, 3)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return 0.9 * x + self.outer(self.inner(x).tanh())


def small_system(name: str) -> tuple[hd.StateSpace, dict[str, torch.Tensor]]:
    """A system with two variables observed and all its numbers learnable, and those numbers."""
    torch.manual_seed(0)
    if name == "linear":
        dynamics = hd.Affine(0.95 * torch.linalg.qr(torch.randn(4, 4))[0], learn=True)
        names, start = ["matrix"], torch.zeros(4)
    elif name == "undeclared linear":
        dynamics, names, start = torch.nn.Linear(4, 4, bias=False), ["matrix"], torch.zeros(4)
    elif name == "Lorenz-63":
        dynamics = hd.models.Lorenz63().requires_grad_()
        names, start = ["sigma", "rho", "beta"], torch.tensor([1.0, 1.0, 20.0])
    else:
        dynamics, names, start = Network(), ["w1", "b1", "w2", "b2"], torch.zeros(3)
    q, r = (hd.Diagonal(var, learn=True) for var in (0.01 + 0 * start, torch.ones(2)))
    prior, picks = hd.Gaussian(start, 1.0), torch.tensor([0, 2])
    system = hd.StateSpace(dynamics, hd.Selection(picks), prior=prior, obs_noise=r, model_noise=q)
    numbers = dict(zip(names, system.double().dynamics.parameters(), strict=True))
    numbers |= {"log_q": q.var.log_value, "log_r": r.var.log_value}
    return system, numbers | {"start": start.double(), "picks": picks}


def solve(method: hd.KalmanFilter, system: hd.StateSpace, y: torch.Tensor, task: str) -> float:
    """The same number as `peers.long_record` gives."""
    with torch.set_grad_enabled(task == "gradient"):
        estimate = method(system, y)
    if task == "gradient":
        system.zero_grad()
        estimate.log_likelihood.backward()
        return float(system.model_noise.var.log_value.grad.sum())
    return float(estimate.mean.abs().sum() if task == "smoother" else estimate.log_likelihood)


def long_rows(peers: Peers) -> Iterator[list[str]]:
    """Kalman methods on one long record of each small system."""
    for name in ("linear", "Lorenz-63", "network"):
        system, numbers = small_system(name)
        y, problem = hd.simulate(system, ROWS)[1], f"{name}.npz"
        np.savez(peers.home / problem, y=y, **{k: v.detach() for k, v in numbers.items()})
        for task in ("filter", "gradient", "smoother")[: 3 if name == "linear" else 2]:
            make = hd.KalmanSmoother if task == "smoother" else hd.KalmanFilter
            compiled = partial(solve, make().compile(), system, y, task)
            first, short = seconds(compiled), y if name == "linear" else y[:2000]
            names = ["dynamax", "statsmodels"][: 1 + (name == "linear" and task != "gradient")]
            calls = [
                partial(peers, "long_record", problem=problem, peer=k, task=task) for k in names
            ]
            difference = max(abs(call()["result"] / compiled() - 1) for call in calls)
            plain = partial(seconds, partial(solve, make(), system, short, task))
            eager = in_turn(plain)[0] if name == "linear" else plain()
            ours, *theirs = in_turn(
                partial(seconds, compiled),
                *(lambda call=call: call()["seconds"] for call in calls),
            )
            times = [f"{1e6 * x:.3g}" for x in (*(t / ROWS for t in theirs), ours / ROWS)]
            yield [
                f"{name}, {task}",
                *times[:-1],
                *[""] * (2 - len(theirs)),
                f"{1e6 * eager / len(short):,.{2 if name == 'linear' else 0}f}",
                times[-1],
                ", ".join(f"{each / ours:.1f}" for each in theirs),
                f"{first - ours:.1f}",
                f"{difference:.0e}",
            ]


def first_call(name: str) -> float:
    """The seconds of a process's first compiled call, with its gradient."""
    torch.set_num_threads(1)
    system = small_system(name)[0]
    y = hd.simulate(system, 100)[1].repeat(ROWS // 100, 1)
    return seconds(partial(solve, hd.KalmanFilter().compile(), system, y, "gradient"))


def growth(rows: int, task: str) -> list[str]:
    """Microseconds and added bytes a row, for the compiled filter of Lorenz-63."""
    torch.set_num_threads(1)
    system, method = small_system("Lorenz-63")[0], hd.KalmanFilter().compile()
    y = hd.simulate(system, 1000)[1].repeat(rows // 1000, 1)
    solve(method, system, y[:100], task)
    with Peak() as peak:
        taken = seconds(partial(solve, method, system, y, task))
    return [f"{1e6 * taken / rows:.2f}", f"{1e6 * peak.megabytes / rows:.0f}"]


def afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of `function` in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def first_call_rows() -> Iterator[list[str]]:
    """With an empty cache, and then with the one that this has left."""
    for name in ("linear", "Lorenz-63", "network"):
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, HYBRIDA_CACHE=cache):
            yield [name, *(f"{afresh(first_call, name):.2f}" for _ in range(2))]


def in_checkout(root: Path, arguments: list[str], cache: str = "") -> str:
    """What Python prints for `arguments`, with the hybrida of the checkout at `root`."""
    paths = os.pathsep.join(str(each.absolute()) for each in (root / "src", ROOT))
    settings = os.environ | ONE_THREAD | {"PYTHONPATH": paths, "HYBRIDA_CACHE": cache}
    options = {"check": True, "capture_output": True, "text": True, "env": settings}
    return subprocess.run([sys.executable, *arguments], **options).stdout


def eager_cycles() -> dict[str, float]:
    """The seconds a row of uncompiled Kalman filters."""
    found = {}
    for name in ("undeclared linear", "Lorenz-63", "network"):
        system = small_system(name)[0]
        y = hd.simulate(system, 1000)[1]
        for rows, repeats in ((100, 3), (1000, 1)):
            call = partial(solve, hd.KalmanFilter(), system, y[:rows], "filter")
            found[f"{name}, {rows:,} rows"] = min(seconds(call) for _ in range(repeats)) / rows
    return found


def cycle_rows() -> Iterator[list[str]]:
    """`eager_cycles` in the release and now."""
    code = "import json, experiments.speed as s; print(json.dumps(s.eager_cycles()))"
    roots = Path(os.environ["RELEASE"]), ROOT
    then, now = (json.loads(in_checkout(root, ["-c", code])) for root in roots)
    for name, old in then.items():
        yield [name, f"{1e6 * old:,.0f}", f"{1e6 * now[name]:,.0f}", f"{old / now[name]:.1f}"]


def training_row(arguments: list[str], score: str) -> list[str]:
    """The seconds of a command and the `score` that it reaches, in the release and now."""
    row = [f"`hybrida {' '.join(arguments)}`"]
    for root in (Path(os.environ["RELEASE"]), ROOT):
        with tempfile.TemporaryDirectory() as folder:  # also as an empty cache of compiled code
            command = ["-m", "hybrida", *arguments, f"out={folder}/run"]
            taken = seconds(partial(in_checkout, root, command, folder))
            scores = json.loads(Path(folder, "run", "metrics.json").read_text())
        row += [f"{taken:.0f}", f"{scores[score]:.4g}"]
    return row


def esmda_step(n: int, m: int, members: int) -> dict[str, float]:
    """One step, which observes every (n / m)-th parameter as 1."""
    torch.set_num_threads(1)
    generator = torch.Generator().manual_seed(0)
    prior = torch.randn(members, n, generator=generator, dtype=torch.float64)
    with Peak() as peak:
        began = time.process_time()
        posterior = hd.ESMDA(1)(lambda x: x[:, :: n // m], prior, prior.new_ones(m), 1.0)
        taken = time.process_time() - began
    spread = float(posterior.std(0, correction=0).mean())
    return {"seconds": taken, "megabytes": peak.megabytes, "spread": spread}


def esmda_rows() -> Iterator[list[str]]:
    """Each side in a new process, where no freed memory is waiting to be reused."""
    sizes, peers = {"n": 100_000, "m": 10_000, "members": 100}, Peers("dapper")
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


def local_rows() -> Iterator[list[str]]:
    """What the likelihood adds to a large local analysis, in milliseconds a row."""
    system, _, y = replace(LARGE, burn_in=0, prior_var=0.04).twin(1, 5)
    for tile in (2, 8):
        taper = hd.GaspariCohn(7.28)
        methods = (hd.LETKF(20, 1.04, taper, tile=tile, likelihood=each) for each in (False, True))
        calls = (torch.no_grad()(partial(method, system, y)) for method in methods)
        without, both = in_turn(*(partial(seconds, call) for call in calls))
        yield [f"{tile}", *(f"{1e3 * each / 5:.0f}" for each in (without, both))]


def command_rows() -> Iterator[list[str]]:
    """How long the quick commands take, from start to end."""
    for verb in ("--help", "list"):
        run = partial(subprocess.run, [sys.executable, "-m", "hybrida", verb], capture_output=True)
        yield [f"`hybrida {verb}`", f"{in_turn(partial(seconds, run))[0]:.2f}"]


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    if "long" in names:
        header = ["System and task", "dynamax", "statsmodels", "Eager", "Compiled", "Times as fast"]
        print_table([*header, "Compiling, s", "Difference"], long_rows(Peers("dynamax")))
    if "first" in names:
        print_table(["System", "Empty cache, s", "From the cache, s"], first_call_rows())
    if "growth" in names:
        header = ["Rows", "Microseconds", "Bytes", "With the gradient: microseconds", "Bytes"]
        rows = (
            [f"{count:,}", *afresh(growth, count, "filter"), *afresh(growth, count, "gradient")]
            for count in (10**5, 10**6, 10**7)
        )
        print_table(header, rows)
    if chosen := [name for name in CASES if name in names]:
        header = ["Case", "Runs and rows", "DAPPER, ms", "hybrida, ms", "Times as fast"]
        peers = Peers("dapper")
        rows = (row for name in chosen for row in filter_rows(name, peers))
        print_table([*header, "RMSE: theirs, ours", "Compiling, s"], rows)
    if "cycles" in names:
        print_table(["Uncompiled Kalman filter", "Release", "Now", "Times as fast"], cycle_rows())
    if chosen := [name for name in TRAININGS if name in names]:
        header = ["Command", "Release, s", "Its score", "Now, s", "Its score"]
        print_table(header, (training_row(*TRAININGS[name]) for name in chosen))
    if "esmda" in names:
        print_table(["ESMDA step", "Seconds", "Added memory, MB", "Spread"], esmda_rows())
    if "gradient" in names:
        header = ["Filter", "Model", "Runs", "Forward, ms", "With the gradient, ms", "Ratio"]
        print_table(header, gradient_rows())
    if "local" in names:
        print_table(["Tile", "Without the likelihood, ms", "With it, ms"], local_rows())
    if "commands" in names:
        print_table(["Command", "Seconds"], command_rows())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # so that compiling starts from nothing
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", cache)
        os.environ.setdefault("HYBRIDA_CACHE", cache)
        main(
            sys.argv[1:]
            or ["long", "first", "growth", *CASES, "esmda", "gradient", "local", "commands"]
        )
