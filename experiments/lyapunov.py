"""The leading Lyapunov exponents of the Lorenz models, against their known values."""

import torch

import hybrida as hd
from experiments.benchmarks import LORENZ63, LORENZ96, Benchmark
from experiments.reporting import mean_and_error, print_table


def row(benchmark: Benchmark, steps: int, leading: float, trace: float) -> list[object]:
    """`trace` is that of the tendency's Jacobian, to which the exponents must sum."""
    model, starts = benchmark.dynamics, benchmark.attractor(16, torch.Generator().manual_seed(0))
    exponents = hd.scores.lyapunov_spectrum(
        model, starts, steps, dt=model.dt * model.steps, spin_up=steps // 5
    )
    first, total = mean_and_error(exponents[:, 0]), f"{exponents.sum(-1).mean():.3f}"
    return [benchmark.name, first, leading, total, f"{trace:.3f}"]


def main() -> None:
    cases = [(LORENZ63, 400, 0.906, -(10 + 1 + 8 / 3)), (LORENZ96, 1500, 1.67, -40)]
    header = ["Model", "Leading exponent", "Reference", "Sum of all", "Exact"]
    print_table(header, (row(*case) for case in cases))


if __name__ == "__main__":
    main()
