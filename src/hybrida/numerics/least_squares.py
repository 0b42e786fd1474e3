"""Gauss-Newton for the preconditioned cost  |v|^2 / 2 + |misfit(v)|^2 / 2.

`misfit` maps copies of the control (..., copies, p) to (..., copies, q). The axis of copies lets
one call evaluate a whole line search, or a whole Jacobian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from hybrida.numerics.cg import conjugate_gradients
from hybrida.numerics.derivatives import Function, Linearisation, value_and_jacobian
from hybrida.numerics.matrices import cholesky, identity, matvec

DENSE_LIMIT = 128
"""Up to this many controls, one wide pass for the Jacobian beats many narrow ones for CG."""

_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001)


class Minimum(NamedTuple):
    """The minimiser (..., p) of each problem, and whether (...) the search converged."""

    control: Tensor
    converged: Tensor


def cost(misfit: Function, controls: Tensor) -> Tensor:
    """The cost (..., copies) of `controls` (..., copies, p)."""
    return (controls.square().sum(-1) + misfit(controls).square().sum(-1)) / 2


def hessian_factor(jacobian: Tensor) -> Tensor:
    """The float64 Cholesky factor (..., p, p) of I + J^T J, for `jacobian` (..., q, p)."""
    jacobian = jacobian.double()
    return cholesky(identity(jacobian.shape[-1], jacobian) + jacobian.mT @ jacobian)


def solve_factored(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve with the Cholesky `factor` (..., p, p) for `rhs` (..., p)."""
    return torch.cholesky_solve(rhs.unsqueeze(-1).to(factor), factor).squeeze(-1).to(rhs)


def gauss_newton_product(linear: Linearisation) -> Function:
    """Multiplication by I + J^T J."""
    return lambda direction: direction + linear.adjoint(linear.tangent(direction))


@dataclass(frozen=True)
class GaussNewton:
    """Outer Gauss-Newton steps with a line search; inner conjugate gradients or Cholesky.

    Args:
        iterations: The most outer steps.
        tolerance: Converged once no control moves by more; by default the root of the dtype's
            precision. Controls are in units of the prior's standard deviation.
        inner_iterations: The most conjugate-gradient steps in each outer one.
        dense: Whether to form the Jacobian; by default for at most 128 controls.
    """

    iterations: int = 100
    tolerance: float | None = None
    inner_iterations: int = 200
    dense: bool | None = None

    def is_dense(self, control: Tensor) -> bool:
        """Whether matrices are formed for problems of the size of `control` (..., p)."""
        return control.shape[-1] <= DENSE_LIMIT if self.dense is None else self.dense

    @torch.no_grad()
    def minimise(self, misfit: Function, start: Tensor) -> Minimum:
        """Descend from `start` (..., p). Each problem stops by itself. No gradient is kept."""
        precision = torch.finfo(start.dtype).eps
        tolerance = precision**0.5 if self.tolerance is None else self.tolerance
        lengths = start.new_tensor([*_STEP_LENGTHS, 0.0]).unsqueeze(-1)
        control = start
        active = start.new_ones(start.shape[:-1], dtype=torch.bool)
        converged = ~active
        for _ in range(self.iterations):
            gradient, step = self._direction(misfit, control)
            trials = control.unsqueeze(-2) + lengths * step.unsqueeze(-2)
            costs = cost(misfit, trials).nan_to_num(torch.inf)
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

    def _direction(self, misfit: Function, control: Tensor) -> tuple[Tensor, Tensor]:
        """The cost's gradient and the Gauss-Newton step, both (..., p)."""
        if self.is_dense(control):
            residual, jacobian = value_and_jacobian(misfit, control)
            gradient = control + matvec(jacobian.mT, residual)
            return gradient, -solve_factored(hessian_factor(jacobian), gradient)
        linear = Linearisation(lambda v: misfit(v.unsqueeze(-2)).squeeze(-2), control)
        gradient = control + linear.adjoint(linear.value)
        product = gauss_newton_product(linear)
        step, _ = conjugate_gradients(product, -gradient, 1e-3, self.inner_iterations)
        return gradient, step
