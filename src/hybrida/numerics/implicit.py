"""The gradient of a minimiser, by the implicit function theorem.

At a minimum the cost's gradient g(v, theta) vanishes, so dv/dtheta = -H^-1 dg/dtheta. The
backward pass is one linear solve, whatever the solver was and however long it ran.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from hybrida.numerics.cg import conjugate_gradients
from hybrida.numerics.derivatives import Function, Linearisation, pull_back, value_and_jacobian
from hybrida.numerics.least_squares import (
    cost,
    gauss_newton_product,
    hessian_factor,
    solve_factored,
)
from hybrida.numerics.matrices import cholesky, identity

HESSIANS = ("exact", "gauss_newton")


class _AtMinimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, control: Tensor, solve: Function) -> Tensor:
        ctx.solve = solve
        return control.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return -ctx.solve(grad), None, None


def attach_gradient(misfit: Function, control: Tensor, *, dense: bool, hessian: str) -> Tensor:
    """Give `control` (..., p), a minimiser of the least-squares cost, its gradient.

    The gradient reaches everything that `misfit` closes over. With `hessian="gauss_newton"` it
    is cheaper, and inexact for a nonlinear misfit.
    """
    control = control.detach()
    if not torch.is_grad_enabled() or not misfit(control.unsqueeze(-2)).requires_grad:
        return control
    at = control.clone().requires_grad_()
    gradient = _cost_gradient(misfit, at.unsqueeze(-2)).squeeze(-2)
    # The solve is set up now: by the backward pass, `misfit` may see other parameters.
    if dense:
        factor = _factor_hessian(misfit, control, hessian)
        return _AtMinimum.apply(gradient, control, lambda rhs: solve_factored(factor, rhs))
    if hessian == "exact":
        solve = _iterative(lambda direction: pull_back(gradient, at, direction))
    else:
        linear = Linearisation(lambda v: misfit(v.unsqueeze(-2)).squeeze(-2), control)
        solve = _iterative(gauss_newton_product(linear))
    return _AtMinimum.apply(gradient, control, solve)


def _cost_gradient(misfit: Function, controls: Tensor) -> Tensor:
    costs = cost(misfit, controls)
    return pull_back(costs, controls, torch.ones_like(costs), differentiable=True)


@torch.no_grad()
def _factor_hessian(misfit: Function, control: Tensor, hessian: str) -> Tensor:
    """Away from a minimum the exact Hessian may be indefinite; Gauss-Newton's then stands in."""
    if hessian != "exact":
        return hessian_factor(value_and_jacobian(misfit, control)[1])
    size = control.shape[-1]
    copies = control.unsqueeze(-2).expand(*control.shape[:-1], size, size)
    linear = Linearisation(lambda v: _cost_gradient(misfit, v), copies)
    factor = cholesky(linear.adjoint(identity(size, control).expand_as(copies)).double())
    if factor.isnan().any():
        return torch.where(factor.isnan(), _factor_hessian(misfit, control, "gauss_newton"), factor)
    return factor


def _iterative(product: Function) -> Function:
    def solve(rhs: Tensor) -> Tensor:
        tolerance = torch.finfo(rhs.dtype).eps ** 0.6
        solution, converged = conjugate_gradients(product, rhs, tolerance, 2000)
        if not converged.all():
            warnings.warn(
                "The Hessian solve for an implicit gradient did not converge, so the gradient is "
                "inexact. Allow the solver more iterations, or use hessian='gauss_newton'.",
                stacklevel=2,
            )
        return solution

    return solve
