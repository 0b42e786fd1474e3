"""Stein variational descent: moving equally weighted particles from prior to posterior."""

from collections.abc import Callable

import torch
from torch import Tensor

from hybrida.numerics.matrices import cholesky, identity, inverse_root

Misfit = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From particles (..., members, k) to the whitened observations minus their predictions
(..., members, m), and the predictions' whitened slopes (..., members, k, m)."""

_AFFINE_STEP = 0.7


def stein_flow(
    particles: Tensor, misfit: Misfit, steps: int, bandwidth: float
) -> tuple[Tensor, Tensor]:
    """Carry `particles` (..., members, k), with members > k, from N(0, I) to the posterior.

    Also returns the RMS length (...) of the last step, in posterior standard deviations.

    A Gaussian kernel alone loses variance as k grows. So it only shapes the cloud, and a linear
    kernel sets the mean and the covariance, which makes these exact for a linear problem.
    """
    members, k = particles.shape[-2:]
    squared_width = bandwidth**2 * k * members ** (-2 / (k + 4))
    for step in range(1, steps + 1):
        # The likelihood comes in gradually, so that particles can cross between modes that part.
        power = min(1.0, 2 * step / steps) ** 2
        centred = particles - particles.mean(-2, keepdim=True)
        frame = cholesky(centred.mT @ centred / (members - 1))
        # In this frame the cloud has unit covariance, whatever the units and the errors.
        white = torch.linalg.solve_triangular(frame.mT, centred, upper=True, left=False)
        departures, slopes = misfit(particles)
        slopes = frame.mT.unsqueeze(-3) @ slopes * power**0.5
        scores = (slopes * departures.unsqueeze(-2)).sum(-1) * power**0.5 - particles @ frame
        move = _affine_move(white, scores, slopes)
        if members > k + 1:  # any move of fewer particles is affine
            move = move + _shaping_move(white, scores, slopes, squared_width)
        particles = particles + move @ frame.mT
    return particles, move.detach().square().mean((-2, -1)).sqrt()


def _affine_move(white: Tensor, scores: Tensor, slopes: Tensor) -> Tensor:
    """A Newton-like step towards Stein's identities: E[score] = 0 and E[score x^T] = -I."""
    members, k = white.shape[-2:]
    eye = identity(k, white)
    stiffness = -scores.mT @ white / (members - 1)
    # Narrow modes far apart are much stiffer than the cloud's overall width suggests.
    curvature = torch.einsum("...jam,...jbm->...ab", slopes, slopes) / members
    square = stiffness @ stiffness.mT / 2 + curvature @ curvature
    # The floor must outweigh the square's rounding. It shortens steps, but moves no fixed point.
    floor = 0.5 + 1e-14 * torch.linalg.matrix_norm(square, keepdim=True)
    damping, _ = inverse_root(square + floor * eye)
    pull = scores.mean(-2, keepdim=True) + white @ (eye - stiffness).mT / 2
    return _AFFINE_STEP * pull @ damping


def _shaping_move(white: Tensor, scores: Tensor, slopes: Tensor, squared_width: float) -> Tensor:
    """The Gaussian kernel's attraction and repulsion, less the part that is affine."""
    nearness = white @ white.mT - white.square().sum(-1).unsqueeze(-2) / 2
    kernel = (nearness / squared_width).softmax(-1)
    velocity = kernel @ (scores - white / squared_width) + white / squared_width
    curvature = kernel @ slopes.square().sum((-2, -1)).unsqueeze(-1)
    move = velocity / (1 + curvature + 1 / squared_width)
    move = move - move.mean(-2, keepdim=True)
    return move - white @ (white.mT @ move) / (white.shape[-2] - 1)
