"""The Gauss-Newton solver of a `Cost`, and what other solvers share with it."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from hybrida.numerics.cg import conjugate_gradients
from hybrida.numerics.cost import Cost
from hybrida.numerics.curvature import expand
from hybrida.numerics.derivatives import Linearisation

DENSE_LIMIT = 128
"""Up to this size, one wide pass for the Jacobian beats many narrow ones for CG."""

_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001)
_AT_ONCE = 2**18
"""The most controls in one call of the line search. Wider calls save no time, and cost memory."""


class Minimum(NamedTuple):
    """The minimiser (..., p) of each problem, and whether (...) the search converged."""

    control: Tensor
    converged: Tensor


def require_counts(**counts: int) -> None:
    """Raise unless each of `counts` is a whole number above zero."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number, at least 1, not {count!r}.")


@dataclass(frozen=True)
class GaussNewton:
    """Outer Gauss-Newton steps with a line search; inner conjugate gradients or Cholesky.

    Args:
        iterations: The most outer steps.
        tolerance: Converged once no control moves by more; by default the root of the dtype's
            precision. Controls are in units of the prior's standard deviation.
        inner_iterations: The most conjugate-gradient steps in each outer one.
        dense: Whether to form and factor matrices; by default up to a size of 128.
        dual: Solve each step in the space of the observations. That is PSAS, and the cheaper
            way where there are fewer observations than controls.
    """

    iterations: int = 100
    tolerance: float | None = None
    inner_iterations: int = 200
    dense: bool | None = None
    dual: bool = False

    def __post_init__(self) -> None:
        require_counts(iterations=self.iterations, inner_iterations=self.inner_iterations)
        stopping_tolerance(self.tolerance, torch.float64)

    @torch.no_grad()
    def minimise(self, cost: Cost, start: Tensor) -> Minimum:
        """Descend from `start` (..., p). Each problem stops by itself. No gradient is kept."""
        precision = torch.finfo(start.dtype).eps
        tolerance = stopping_tolerance(self.tolerance, start.dtype)
        lengths = start.new_tensor([*_STEP_LENGTHS, 0.0]).unsqueeze(-1)
        control = start
        active = start.new_ones(start.shape[:-1], dtype=torch.bool)
        converged = ~active
        for _ in range(self.iterations):
            gradient, step = self._direction(cost, control)
            active = active & step.isfinite().all(-1)  # a Hessian too ill-conditioned to factor
            trials = control.unsqueeze(-2) + lengths * step.unsqueeze(-2)
            parts = trials.split(max(1, _AT_ONCE // max(1, control.numel())), dim=-2)
            costs = torch.cat([cost(part) for part in parts], dim=-1).nan_to_num(torch.inf)
            now = costs[..., -1]
            # Close to the minimum the costs differ by rounding alone, and the step is trusted.
            unresolved = -vecdot(gradient, step) <= 100 * precision * now
            best = costs.argmin(-1).masked_fill(unresolved, 0)
            moved = trials.take_along_dim(best[..., None, None], dim=-2).squeeze(-2)
            control = torch.where(active.unsqueeze(-1), moved, control)
            converged = converged | (active & (step.abs().amax(-1) <= tolerance))
            active = active & ~converged & (unresolved | (costs.amin(-1) < now))
            if not active.any():
                break
        return Minimum(control, converged)

    def _direction(self, cost: Cost, control: Tensor) -> tuple[Tensor, Tensor]:
        """The cost's gradient and the Gauss-Newton step, both (..., p)."""
        if control.shape[-1] <= DENSE_LIMIT if self.dense is None else self.dense:
            gradient, curvature = expand(cost, control, self.dual)
            return gradient, -curvature.solve(gradient.unsqueeze(-2)).squeeze(-2)
        linear = Linearisation(lambda v: cost.misfit(v.unsqueeze(-2)).squeeze(-2), control)
        gradient = cost.penalised(control) + linear.adjoint(linear.value)
        if not self.dual:
            product = cost.gauss_newton_product(linear)
            return gradient, conjugate_gradients(product, -gradient, 1e-3, self.inner_iterations)[0]
        # Solved closely: the step is a small difference of large terms.
        weights, _ = conjugate_gradients(
            lambda b: b + linear.tangent(linear.adjoint(b)),
            linear.tangent(gradient),
            torch.finfo(control.dtype).eps ** 0.75,
            self.inner_iterations,
        )
        return gradient, linear.adjoint(weights) - gradient


def stopping_tolerance(tolerance: float | None, dtype: torch.dtype) -> float:
    """`tolerance`, or by default the root of the precision of `dtype`."""
    if tolerance is None:
        return torch.finfo(dtype).eps ** 0.5
    if not isinstance(tolerance, Real) or not tolerance >= 0:
        raise ValueError(f"tolerance must be a number, at least 0, not {tolerance!r}.")
    return tolerance
