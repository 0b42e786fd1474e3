"""Tangent and adjoint models of any torch function, from reverse-mode autograd alone.

Functions here map (..., p) to (..., q) and treat leading axes as independent. Everything works
under `torch.no_grad()`, and leaves no `.grad` behind.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from hybrida.numerics.matrices import identity

Function = Callable[[Tensor], Tensor]


def pull_back(output: Tensor, x: Tensor, cotangent: Tensor, differentiable: bool = False) -> Tensor:
    """The product of `cotangent` with d output / d x; zero if `output` does not depend on `x`."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        output, x, cotangent, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )[0]


class Linearisation:
    """`function` evaluated once at `x`, after which each product costs one backward pass.

    With `differentiable`, the products have gradients of their own, with respect to `x` and to
    whatever `function` closes over.
    """

    def __init__(self, function: Function, x: Tensor, differentiable: bool = False) -> None:
        if torch.is_inference_mode_enabled():  # every derivative would silently be zero
            raise RuntimeError(
                "This needs derivatives of the model, which torch.inference_mode() switches off. "
                "Use torch.no_grad() instead, or Trainer(inference_mode=False) in Lightning."
            )
        self._differentiable = differentiable
        with torch.enable_grad():
            attached = differentiable and x.requires_grad
            self._x = x.clone() if attached else x.detach().clone().requires_grad_()
            self._output = function(self._x)
        self.value = self._output if differentiable else self._output.detach()

    def adjoint(self, cotangent: Tensor) -> Tensor:
        """The transposed Jacobian times `cotangent` (..., q), as (..., p)."""
        return pull_back(self._output, self._x, cotangent, self._differentiable)

    def tangent(self, direction: Tensor) -> Tensor:
        """The Jacobian times `direction` (..., p), as (..., q)."""
        return pull_back(*self._adjoint_graph, direction, self._differentiable)

    @cached_property
    def _adjoint_graph(self) -> tuple[Tensor, Tensor]:
        # The adjoint is linear in its argument, so its own adjoint is the tangent model.
        probe = torch.zeros_like(self._output, requires_grad=True)
        with torch.enable_grad():
            return pull_back(self._output, self._x, probe, differentiable=True), probe


def value_and_jacobian(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value (..., q) and Jacobian (..., q, p) at `x` (..., p), both differentiable.

    `function` is called on copies of `x`, as (..., copies, p), with min(p, q) copies at most.
    """
    value = function(x.unsqueeze(-2)).squeeze(-2)
    p, q = x.shape[-1], value.shape[-1]
    size = min(p, q)
    copies = x.unsqueeze(-2).expand(*value.shape[:-1], size, p)
    linear = Linearisation(function, copies, differentiable=value.requires_grad)
    basis = identity(size, value).expand(*value.shape[:-1], size, size)
    return value, linear.adjoint(basis) if q <= p else linear.tangent(basis).mT


def push_forward(function: Function, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The value (..., q) at `x` (..., p), and the Jacobian times `directions` (..., k, p).

    Costs about three calls of `function` on k states, and forms no Jacobian.
    """
    value = function(x.unsqueeze(-2)).squeeze(-2)
    tracked = torch.is_grad_enabled() and (value.requires_grad or directions.requires_grad)
    linear = Linearisation(function, x.unsqueeze(-2).expand_as(directions), tracked)
    return value, linear.tangent(directions)
