"""The gradient of a minimiser, by the implicit function theorem.

At a minimum the cost's gradient g(v, theta) vanishes, so dv/dtheta = -H^-1 dg/dtheta. The
backward pass is one linear solve, whatever the solver was and however long it ran.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from hybrida.numerics.cg import conjugate_gradients
from hybrida.numerics.cost import Cost, copies
from hybrida.numerics.curvature import Curvature, Primal, expand
from hybrida.numerics.derivatives import Function, Linearisation, pull_back, value_and_jacobian
from hybrida.numerics.matrices import cholesky, identity
from hybrida.numerics.transforms import NoDerivative

HESSIANS = ("exact", "gauss_newton")

_FIRST_ONLY = (
    "Second derivatives are not available through a variational method's minimum. Take finite "
    "differences of the gradient, or use a Kalman or ensemble filter."
)


class _AtMinimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, control: Tensor, solve: Function) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(gradient)
        return control.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        with torch.no_grad():
            result = -ctx.solve(grad)
        if torch.is_grad_enabled():
            result = NoDerivative.apply(result, _FIRST_ONLY, grad, *ctx.saved_tensors)
        return result, None, None


def attach_gradient(
    cost: Cost, control: Tensor, *, dense: bool, hessian: str, dual: bool = False
) -> Tensor:
    """Give `control` (..., p), a minimiser of `cost`, its gradient.

    The gradient reaches everything that the misfit closes over. With `hessian="gauss_newton"` it
    is cheaper, and inexact for a nonlinear misfit. `dense` and `dual` are as in `GaussNewton`.
    """
    control = control.detach()
    if not torch.is_grad_enabled() or not cost.misfit(control.unsqueeze(-2)).requires_grad:
        return control
    at = control.clone().requires_grad_()
    gradient = _cost_gradient(cost, at.unsqueeze(-2)).squeeze(-2)

    def exact_product(direction: Tensor) -> Tensor:
        return pull_back(gradient, at, direction)

    # The solve is set up now: by the backward pass, the misfit may see other parameters.
    with torch.no_grad():
        if hessian != "exact" and dense:
            solve = _direct(expand(cost, control, dual)[1])
        elif hessian != "exact":
            linear = Linearisation(lambda v: cost.misfit(v.unsqueeze(-2)).squeeze(-2), control)
            solve = _iterative(cost.gauss_newton_product(linear))
        elif not dense:
            solve = _iterative(exact_product)
        elif dual or cost.chain is not None:
            solve = _iterative(exact_product, _direct(expand(cost, control, dual)[1]))
        else:
            solve = _direct(_exact_curvature(cost, control))
    return _AtMinimum.apply(gradient, control, solve)


def _cost_gradient(cost: Cost, controls: Tensor) -> Tensor:
    costs = cost(controls)
    return pull_back(costs, controls, torch.ones_like(costs), differentiable=True)


def _exact_curvature(cost: Cost, control: Tensor) -> Primal:
    """Away from a minimum the exact Hessian may be indefinite; Gauss-Newton's then stands in."""
    points = copies(control, control.shape[-1])
    linear = Linearisation(lambda v: _cost_gradient(cost, v), points)
    hessian = linear.adjoint(identity(control.shape[-1], control).expand_as(points))
    factor = cholesky(hessian.double())
    if factor.isnan().any():
        stand_in = Primal.of(value_and_jacobian(cost.misfit, control)[1])
        factor = torch.where(factor.isnan(), stand_in.factor, factor)
    return Primal(factor)


def _direct(curvature: Curvature) -> Function:
    return lambda rhs: curvature.solve(rhs.unsqueeze(-2)).squeeze(-2)


def _iterative(product: Function, precondition: Function = lambda rhs: rhs) -> Function:
    def solve(rhs: Tensor) -> Tensor:
        tolerance = torch.finfo(rhs.dtype).eps ** 0.6
        solution, converged = conjugate_gradients(product, rhs, tolerance, 2000, precondition)
        if not converged.all():
            warnings.warn(
                "The Hessian solve for an implicit gradient did not converge, so the gradient is "
                "inexact. Allow the solver more iterations, or use hessian='gauss_newton'.",
                stacklevel=2,
            )
        return solution

    return solve
