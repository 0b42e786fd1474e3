"""Batched limited-memory BFGS."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from hybrida.numerics.cost import Cost
from hybrida.numerics.least_squares import Minimum, require_counts, stopping_tolerance


@dataclass(frozen=True)
class LBFGS:
    """Quasi-Newton descent. Each iteration is one run of the model and one of its adjoint.

    Args:
        iterations: The most evaluations of the gradient, those of the line search included.
        tolerance: Converged once the gradient's largest entry is this share of its first value,
            or of 1 if that is more. By default the root of the dtype's precision.
        memory: The steps from which the curvature is estimated.
        dense: Whether the gradient of the result, and its variances, use a factored Hessian; by
            default up to a size of 128. The search itself never does.
    """

    iterations: int = 500
    tolerance: float | None = None
    memory: int = 10
    dense: bool | None = None
    dual: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_counts(iterations=self.iterations, memory=self.memory)
        stopping_tolerance(self.tolerance, torch.float64)

    @torch.no_grad()
    def minimise(self, cost: Cost, start: Tensor) -> Minimum:
        """Descend from `start` (..., p). Each problem stops by itself. No gradient is kept.

        No problem waits for another's line search: in each pass it either moves or backtracks.
        """
        precision = torch.finfo(start.dtype).eps

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = cost.value_and_gradient(x)
            return value.unsqueeze(-1), gradient

        x = start.unsqueeze(-2)  # so vectors are (..., 1, p), and numbers (..., 1, 1)
        value, gradient = evaluate(x)
        first = _largest(gradient).clamp(min=1)
        goal = stopping_tolerance(self.tolerance, start.dtype) * first
        history = _History(x, self.memory, scale=1 / first)
        length = torch.ones_like(value)
        for _ in range(self.iterations):
            active = (_largest(gradient) > goal) & (length > precision)
            if not active.any():
                break
            step = -length * history.solve(gradient)
            trial_value, trial_gradient = evaluate(x + step)
            slope, rise = _dot(gradient, step), (trial_value - value).nan_to_num(torch.inf)
            # Where the costs differ by rounding alone, the slopes still tell an overshoot.
            flat = (rise <= 100 * precision * value) & (_dot(trial_gradient, step) <= -0.8 * slope)
            moves = active & ((rise <= 1e-4 * slope) | flat)
            history.add(step, trial_gradient - gradient, moves)
            x = torch.where(moves, x + step, x)
            value = torch.where(moves, trial_value, value)
            gradient = torch.where(moves, trial_gradient, gradient)
            parabola = (slope / (2 * (slope - rise))).nan_to_num(0).clamp(0.1, 0.5)
            length = torch.where(moves, 1, length * parabola)
        return Minimum(x.squeeze(-2), (_largest(gradient) <= goal)[..., 0, 0])


class _History:
    """Each problem's latest steps and changes of gradient, oldest first; zero where not yet had."""

    def __init__(self, like: Tensor, memory: int, scale: Tensor) -> None:
        self._steps = self._changes = like.new_zeros(*like.shape[:-2], memory, like.shape[-1])
        self._scale = scale

    def add(self, step: Tensor, change: Tensor, wanted: Tensor) -> None:
        curvature = _dot(step, change)
        usable = wanted & (curvature > 0)

        def pushed(rows: Tensor, row: Tensor) -> Tensor:
            # Scaled to unit curvature, which takes the usual weights out of the recursion.
            newer = torch.cat([rows[..., 1:, :], row * curvature.rsqrt()], dim=-2)
            return torch.where(usable, newer, rows)

        self._steps, self._changes = pushed(self._steps, step), pushed(self._changes, change)
        # Along negative curvature the step was too timid.
        bolder = torch.where(wanted, 2 * self._scale, self._scale)
        self._scale = torch.where(usable, curvature / _dot(change, change), bolder)

    def solve(self, gradient: Tensor) -> Tensor:
        """The two-loop recursion, with each loop written as a triangular solve."""
        steps, changes = self._steps, self._changes
        products = steps @ changes.mT
        a = torch.linalg.solve_triangular(
            products.mT, gradient @ steps.mT, upper=False, left=False, unitriangular=True
        )
        direction = self._scale * (gradient - a @ changes)
        b = torch.linalg.solve_triangular(
            products, a - direction @ changes.mT, upper=True, left=False, unitriangular=True
        )
        return direction + b @ steps


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _largest(rows: Tensor) -> Tensor:
    return rows.abs().amax(-1, keepdim=True)
