"""Batched conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    rhs: Tensor,
    tolerance: float,
    iterations: int,
    precondition: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> tuple[Tensor, Tensor]:
    """Solve A x = `rhs` (..., p), where `product` multiplies by the positive definite A.

    Returns x (..., p), and whether (...) the residual fell to `tolerance` times that of x = 0.
    Each problem stops by itself, also where it meets negative curvature. `precondition` multiplies
    by an approximate inverse of A.
    """
    x, residual, direction = torch.zeros_like(rhs), rhs, precondition(rhs)
    size = vecdot(rhs, direction)
    goal = tolerance**2 * size
    active = size > goal
    for _ in range(iterations):
        if not active.any():
            break
        image = product(direction)
        curvature = vecdot(direction, image)
        active = active & (curvature > 0)
        step = torch.where(active, size / curvature, 0).unsqueeze(-1)
        x, residual = x + step * direction, residual - step * image
        scaled = precondition(residual)
        previous, size = size, vecdot(residual, scaled)
        active = active & (size > goal)
        direction = scaled + torch.where(active, size / previous, 0).unsqueeze(-1) * direction
    return x, size <= goal
