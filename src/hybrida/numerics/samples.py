"""The statistics of samples (..., members, n)."""

import torch
from torch import Tensor


def centred(sample: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (..., 1, n) of `sample`, and each member's difference from it."""
    mean = sample.mean(dim=-2, keepdim=True)
    return mean, sample - mean


def moments(sample: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the unbiased variance of `sample`, each (..., n)."""
    mean, anomalies = centred(sample)
    squares = anomalies.square() if torch.is_grad_enabled() else anomalies.square_()
    return mean.squeeze(-2), squares.sum(-2) / (sample.shape[-2] - 1)
