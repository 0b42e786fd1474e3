"""Tangent and adjoint models of any torch function, from reverse-mode autograd alone.

Functions here map (..., p) to (..., q) and treat leading axes as independent. Everything works
under `torch.no_grad()`, and leaves no `.grad` behind.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.autograd.graph import _engine_run_backward

from hybrida.numerics.matrices import identity
from hybrida.numerics.transforms import in_torch_func, recorder, traced

Function = Callable[[Tensor], Tensor]


def pull_back(output: Tensor, x: Tensor, cotangent: Tensor, differentiable: bool = False) -> Tensor:
    """The product of `cotangent` with d output / d x; zero if `output` does not depend on `x`."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    # torch.autograd.grad would import sympy to compare two shapes, which takes a second.
    (found,) = _engine_run_backward(
        (output,), (cotangent,), True, differentiable, (x,), True, accumulate_grad=False
    )
    if found is None:
        return torch.zeros_like(x, requires_grad=differentiable)
    return found


class Linearisation:
    """`function` evaluated once at `x`, after which each product costs one backward pass.

    With `differentiable`, the products have gradients of their own, with respect to `x` and to
    whatever `function` closes over. None asks for that only if something there needs it.
    """

    def __init__(self, function: Function, x: Tensor, differentiable: bool | None = False) -> None:
        if torch.is_inference_mode_enabled():  # every derivative would silently be zero
            raise RuntimeError(
                "This needs derivatives of the model, which torch.inference_mode() switches off. "
                "Use torch.no_grad() instead, or Trainer(inference_mode=False) in Lightning."
            )
        self.adjoint: Function
        """The transposed Jacobian times a cotangent (..., q), as (..., p)."""
        if in_torch_func():
            self.value, pull = torch.func.vjp(lambda x: function(x.clone()), x)[:2]
            self.adjoint = lambda cotangent: pull(cotangent)[0]
            return
        with torch.enable_grad():
            attached = (differentiable or traced()) and x.requires_grad
            x = x.view_as(x) if attached else x.detach().requires_grad_()
            given = x.clone()  # the function may write into it
            entry, output = given.grad_fn, function(given)
        if differentiable is None:
            differentiable = torch.is_grad_enabled() and _reaches_past(output, entry)
        self._differentiable = differentiable = differentiable or traced()
        self.value = output if differentiable else output.detach()
        self.adjoint = partial(pull_back, output, x, differentiable=differentiable)
        self._output, self._x = output, x

    def tangent(self, direction: Tensor) -> Tensor:
        """The Jacobian times `direction` (..., p), as (..., q)."""
        if in_torch_func():
            return torch.func.vjp(self.adjoint, torch.zeros_like(self.value))[1](direction)[0]
        return pull_back(*self._adjoint_graph, direction, self._differentiable)

    @cached_property
    def _adjoint_graph(self) -> tuple[Tensor, Tensor]:
        # The adjoint is linear in its argument, so its own adjoint is the tangent model.
        probe = torch.zeros_like(self._output, requires_grad=True)
        with torch.enable_grad():
            return pull_back(self._output, self._x, probe, differentiable=True), probe


def _reaches_past(output: Tensor, entry: object) -> bool:
    """Whether `output` depends on anything that requires a gradient, but through `entry`."""
    seen, waiting = {None, entry}, [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if not (edges := node.next_functions):  # type: ignore[union-attr]
                return True
            waiting += [edge[0] for edge in edges]
    return output.is_leaf and output.requires_grad


def value_and_jacobian(
    function: Function, x: Tensor, size: int | None = None
) -> tuple[Tensor, Tensor]:
    """The value (..., q) and Jacobian (..., q, p) at `x` (..., p), both differentiable.

    `function` is called on min(p, q) copies of `x`, as (..., copies, p). Giving q as `size` saves
    another call.
    """
    x = x.unsqueeze(-2)
    if (active := recorder()) is not None and active.may_shorten(x):
        value, jacobian = active.jacobian(function, x)
        return value[..., 0, :], jacobian[..., 0, :, :]
    if size is None:
        with torch.no_grad():
            *batch, _, size = function(x.clone()).shape
        x = x.expand(*batch, 1, -1)
    count = min(x.shape[-1], size)
    copies = x.expand(*x.shape[:-2], count, -1)
    linear = Linearisation(function, copies, (x.requires_grad and torch.is_grad_enabled()) or None)
    basis = identity(count, linear.value).expand(*x.shape[:-2], count, count)
    jacobian = linear.adjoint(basis) if count == size else linear.tangent(basis).mT
    return linear.value[..., 0, :], jacobian


def push_forward(function: Function, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The value (..., q) at `x` (..., p), and the Jacobian times `directions` (..., k, p).

    Costs about three calls of `function` on k states, and forms no Jacobian.
    """
    tracked = torch.is_grad_enabled() and (x.requires_grad or directions.requires_grad)
    linear = Linearisation(function, x.unsqueeze(-2).expand_as(directions), tracked or None)
    return linear.value[..., 0, :], linear.tangent(directions)
