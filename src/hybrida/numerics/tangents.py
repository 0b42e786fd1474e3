"""Carrying several directions through the tangent model of a function at once."""

import torch
from torch import Tensor

from hybrida.numerics.derivatives import Function, Linearisation


def push_forward(function: Function, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The value (..., q) at `x` (..., p), and the Jacobian times `directions` (..., k, p).

    Costs about three calls of `function` on k states, and forms no Jacobian.
    """
    value = function(x.unsqueeze(-2)).squeeze(-2)
    tracked = torch.is_grad_enabled() and (value.requires_grad or directions.requires_grad)
    linear = Linearisation(function, x.unsqueeze(-2).expand_as(directions), tracked)
    return value, linear.tangent(directions)
