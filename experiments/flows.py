"""Noisy, gappy records of the chaotic flows in the dysts package (Gilpin, 2021)."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import hybrida as hd

ROWS_A_PERIOD, NOISE, MISSING = 25, 0.1, 0.3
TRAIN, TEST, BURN_IN = 4000, 1500, 100
INFLATIONS = (1.0, 1.01, 1.02, 1.04)


def true_step(name: str) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The flow's own equations over one row, and a state on its attractor."""
    with warnings.catch_warnings(action="ignore"):  # dysts would like to have numba
        from dysts import flows
    flow = getattr(flows, name)()
    steps = int(np.clip(flow.period / ROWS_A_PERIOD / flow.dt / 25, 4, 6))
    h = flow.period / ROWS_A_PERIOD / steps
    transposed = "rhs" in vars(type(flow))  # these take the variables along the first axis

    def slope(x: np.ndarray) -> np.ndarray:
        return np.array(flow.rhs(x.T if transposed else x, 0.0)).T

    def step(state: Tensor) -> Tensor:
        x = state.detach().numpy().reshape(-1, state.shape[-1]).squeeze()
        for _ in range(steps):
            a = slope(x)
            b = slope(x + h / 2 * a)
            c = slope(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))
        return torch.from_numpy(x).reshape(state.shape)

    return step, torch.tensor(flow.ic, dtype=torch.float64)


def record(name: str, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """The truth and the observations (TRAIN + TEST, n), and the true model's errors.

    Those are of an ETKF of 20 members on the last TEST rows, for each of the `INFLATIONS`.
    """
    step, start = true_step(name)
    generator = torch.Generator().manual_seed(seed)
    start = start * (1 + 1e-3 * torch.randn(len(start), generator=generator))
    truth = hd.rollout(lambda x, time: step(x), start, 200 + TRAIN + TEST)[200:]
    std = NOISE * truth.std(0)
    y = truth + std * torch.randn(truth.shape, generator=generator)
    y = y.masked_fill(torch.rand(y.shape, generator=generator) < MISSING, torch.nan)
    system = hd.StateSpace(step, prior=hd.Gaussian(truth[TRAIN], std**2), obs_noise=std**2)
    method = hd.ETKF(20, inflation=torch.tensor(INFLATIONS).view(-1, 1, 1), rotate=True)
    found = method(system, y[TRAIN:].expand(len(INFLATIONS), -1, -1), generator=generator)
    return truth, y, analysis_error(found.mean, truth[TRAIN:])


def analysis_error(mean: Tensor, truth: Tensor) -> Tensor:
    """The time mean of the RMS error of `mean` (..., TEST, n), in each variable's own spread."""
    errors = (mean - truth) / truth.std(-2, keepdim=True)
    return errors[..., BURN_IN:, :].square().mean(-1).sqrt().mean(-1)
