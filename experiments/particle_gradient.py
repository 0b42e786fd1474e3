"""The bias of a particle filter's gradient, against the Kalman filter's exact one.

The system is x' = a x + noise, with noise of variance 1, and x is observed. The data come from
a = 0.9, and the log-likelihood is differentiated with respect to a at 0.7.
"""

from collections.abc import Callable

import torch
from torch import Tensor

import hybrida as hd
from experiments.reporting import mean_and_error, print_table

ROWS = 30


def system(decay: Tensor, obs_var: float) -> hd.StateSpace:
    """One problem for each entry of `decay` (runs,)."""

    def dynamics(x: Tensor) -> Tensor:
        return x * decay.view(-1, *[1] * (x.ndim - 1))

    prior = hd.Gaussian(torch.zeros(1).double(), 1.0)
    return hd.StateSpace(dynamics, prior=prior, obs_noise=obs_var, model_noise=1.0)


def gradients(method: Callable[..., hd.Estimate], obs_var: float, runs: int) -> Tensor:
    """d log p(y) / d a (runs,), for the same y and independent draws of the method."""
    generator = torch.Generator().manual_seed(0)
    y = hd.simulate(system(torch.tensor([0.9]), obs_var), ROWS, 1, generator)[1].expand(
        runs, -1, -1
    )
    decay = torch.full((runs,), 0.7, dtype=torch.float64, requires_grad=True)
    estimate = method(system(decay, obs_var), y, generator=generator)
    return torch.autograd.grad(estimate.log_likelihood.sum(), decay)[0]


def row(obs_var: float, members: int) -> list[object]:
    cells: list[object] = [obs_var, members, f"{gradients(hd.KalmanFilter(), obs_var, 1)[0]:.2f}"]
    for kind in ("pathwise", "score"):
        found = gradients(hd.ParticleFilter(members, threshold=1, gradient=kind), obs_var, 100)
        cells.append(mean_and_error(found, 2))
    return cells


def main() -> None:
    header = ["Observation variance", "Particles", "Exact", "Pathwise", "Score"]
    print_table(header, (row(var, members) for var in (1, 9) for members in (100, 3000)))


if __name__ == "__main__":
    main()
