"""One weak-constraint window over many transitions of Lorenz-63. Arguments name the cases to run.

After Evensen, Data Assimilation: The Ensemble Kalman Filter, section 6.2: its start, time step,
error covariances and observation times. The model's step is Runge-Kutta's in place of a centred
difference, so the book's smoothing term is not needed.
"""

import sys
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

import hybrida as hd
from experiments.benchmarks import Twin
from experiments.reporting import mean_and_error, print_table, save_figure

ROWS_PER_UNIT, VAR = 60, 0.5
CASES = {"A": (20, 0.25), "B": (60, 0.25), "C": (20, 0.5)}
"""The length of the window, and the time between observations."""
TENDENCY_COV = [[0.1491, 0.1505, 0.0007], [0.1505, 0.9048, 0.0014], [0.0007, 0.0014, 0.9180]]
SOLVER = hd.GaussNewton(iterations=40, tolerance=1e-2)
HEADER = ("Case", "Method", "RMSE", "Transitions wrong", "Runs with none", "Log-evidence")


def twin(duration: float, interval: float, runs: int, seed: int = 0) -> Twin:
    """The one truth (T, 3), and `runs` draws of its first guess and observations."""
    accurate = hd.models.Lorenz63(1 / (4 * ROWS_PER_UNIT), steps=4)
    start = torch.tensor([1.508870, -1.531271, 25.46091], dtype=torch.float64)
    truth = hd.rollout(lambda x, time: accurate(x), start, round(duration * ROWS_PER_UNIT) + 1)
    noise = torch.randn(runs, *truth.shape, generator=torch.Generator().manual_seed(seed))
    noisy, every = truth + VAR**0.5 * noise, round(interval * ROWS_PER_UNIT)
    y = torch.full_like(noisy, torch.nan)
    y[:, every::every] = noisy[:, every::every]
    system = hd.StateSpace(
        hd.models.Lorenz63(1 / ROWS_PER_UNIT),
        prior=hd.Gaussian(noisy[:, 0], VAR),
        obs_noise=VAR,
        model_noise=start.new_tensor(TENDENCY_COV) / ROWS_PER_UNIT,
    )
    return Twin(system, truth, y)


def weak(twin: Twin, first_guess: Tensor | None = None, **options: Any) -> hd.Estimate:
    """The weak-constraint estimate, by default from an interpolation of the observations."""
    system, truth, y = twin
    if first_guess is None:
        wandering = system.replace(dynamics=lambda x: x, model_noise=1.0)
        first_guess = hd.WeakVar4D(len(truth), form="state", laplace=False)(wandering, y).mean
    method = hd.WeakVar4D(
        len(truth), form="state", first_guess=first_guess, solver=SOLVER, **options
    )
    return method(system, y, generator=torch.Generator().manual_seed(1))


def transitions(states: Tensor) -> Tensor:
    """Where (..., 2, T - 1) x passes zero, upward and downward."""
    change = states[..., 0].sign().diff()
    return torch.stack([change > 0, change < 0], dim=-2)


def wrong_transitions(estimate: Tensor, truth: Tensor) -> Tensor:
    """The number (runs,) that are missed or spurious: with no match within 0.1 units of time."""
    found, true = transitions(estimate), transitions(truth)

    def near(events: Tensor) -> Tensor:
        return max_pool1d(events.float(), 13, stride=1, padding=6) > 0

    return ((true & ~near(found)) | (found & ~near(true))).sum((-2, -1))


def estimates(case: str, data: Twin) -> Iterator[tuple[str, hd.Estimate]]:
    """What is compared in `case`."""
    yield "Weak constraint", weak(data)
    if case == "C":
        for name, chains in (("Annealed, 1 chain", 1), ("Annealed, 8 chains", 8)):
            annealing = hd.Annealing(200, 30, stages=15, moves=2, chains=chains, leaps=12)
            yield name, weak(data, annealing=annealing)
        yield "Started from the truth", weak(data, data.truth)
    else:
        # Over so long a window the Hessian cannot be factored, which stops Gauss-Newton at once.
        strong = hd.Var4D(len(data.truth), solver=hd.LBFGS(iterations=30), laplace=False)
        yield "Strong constraint", strong(data.system, data.y)


def compare(case: str, runs: int) -> list[tuple[object, ...]]:
    """The rows of `case`; its first run is drawn."""
    data = twin(*CASES[case], runs)
    results = dict(estimates(case, data))
    shown = [name for name in results if name.startswith(("Weak", "Strong", "Annealed, 8"))]
    figure, axes = plt.subplots(len(shown), figsize=(9, 3.6), sharex=True)
    time = torch.arange(len(data.truth)) / ROWS_PER_UNIT
    for axis, name in zip(axes, shown, strict=True):
        axis.plot(time, data.truth[:, 0], "k", linewidth=2, alpha=0.3, label="Truth")
        axis.plot(time, results[name].mean[0, :, 0], "C0", linewidth=0.8, label="Estimate")
        axis.plot(time, data.y[0, :, 0], "C1.", markersize=4, label="Observations")
        axis.set(title=f"Case {case}: {name.lower()}", ylabel="x")
    axes[-1].set(xlabel="Time")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    save_figure(figure, f"weak_lorenz_{case.lower()}")
    rows, count = [], int(transitions(data.truth).sum())
    for name, estimate in results.items():
        wrong, evidence = wrong_transitions(estimate.mean, data.truth), estimate.log_likelihood
        rows.append(
            (
                f"{case}, {count} transitions",
                name,
                mean_and_error(hd.scores.rmse(estimate.mean, data.truth), 2),
                mean_and_error(wrong.double(), 1),
                f"{int((wrong == 0).sum())} of {runs}",
                "-" if evidence is None else mean_and_error(evidence, 0),
            )
        )
    return rows


@torch.no_grad()
def main(names: list[str], runs: int = 6) -> None:
    print_table(HEADER, (row for name in names for row in compare(name, runs)))


if __name__ == "__main__":
    main(sys.argv[1:] or [*CASES])
