"""Whether the Kalman filters' covariances stay symmetric and positive over 100,000 cycles.

Name the filters to run, or none for all; a number sets the cycles.

The case is made hard: float32, a prior 10^8 times wider in variance than the observations, half of
which are missing, and two Lorenz-63 systems side by side, of which only x is seen. The first has
model noise. The second has none, so its exact covariance is singular to working precision, and only
rounding decides its least eigenvalue.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import print_table

FILTERS = {
    "extended": lambda: hd.KalmanFilter(1.005),
    "unscented": lambda: hd.UnscentedKalmanFilter(1.005),
    "reduced": lambda: hd.ReducedRankFilter(5, 1.005),
}


class Health(NamedTuple):
    """The worst of all cycles; and the mean normalised square innovation, which should be near 1.

    `noisy` and `perfect` are each system's least eigenvalue over the largest of the whole matrix.
    """

    asymmetry: float
    noisy: float
    perfect: float
    chi_square: float


@torch.no_grad()
def health(make: Callable[[], hd.KalmanFilter], cycles: int) -> Health:
    model, generator = (
        hd.models.Lorenz63(0.01, integrator="euler"),
        torch.Generator().manual_seed(0),
    )
    start = torch.tensor([1.5, -1.5, 25.0] * 2)
    system = hd.StateSpace(
        lambda x: model(x.unflatten(-1, (2, 3))).flatten(-2),
        hd.Selection([0, 3]),
        prior=hd.Gaussian(start, 0.0),
        obs_noise=1e-6,
        model_noise=[1e-4] * 3 + [0.0] * 3,
    ).float()
    _, y = hd.simulate(system, cycles, generator=generator)
    y[torch.rand(y.shape, generator=generator) < 0.5] = torch.nan
    system.prior = hd.Gaussian(start, 100.0)
    method = make()
    report = method.report

    def report_covariance(belief: dict[str, Tensor]) -> dict[str, Tensor]:
        root = belief["root" if "root" in belief else "modes"].double()
        return report(belief) | {"cov": root.mT @ root}

    method.report = report_covariance
    estimate = method(system, y)
    cov = estimate.extras["cov"].double()
    largest = torch.linalg.eigvalsh(cov)[:, -1]
    least = (torch.linalg.eigvalsh(block)[:, 0] for block in (cov[:, :3, :3], cov[:, 3:, 3:]))
    return Health(
        float(((cov - cov.mT).abs().amax((-2, -1)) / largest).max()),
        *(float((values / largest).min()) for values in least),
        float(hd.scores.innovation_statistics(estimate, system, y).chi_square.mean()),
    )


def main(words: list[str]) -> None:
    names = [word for word in words if not word.isdigit()]
    cycles = next((int(word) for word in words if word.isdigit()), 100_000)
    header = ["Filter", "Asymmetry", "Least eigenvalue, noisy", "Least, perfect", "Chi-square"]
    results = ((name, health(FILTERS[name], cycles)) for name in names or FILTERS)
    print_table(header, ([name, *(f"{x:.3g}" for x in found)] for name, found in results))


if __name__ == "__main__":
    main(sys.argv[1:])
