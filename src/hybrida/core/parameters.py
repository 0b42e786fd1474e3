"""How modules hold the numbers that a user may want to differentiate or learn."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor, plain
from hybrida.core.errors import InputError


def hold(module: nn.Module, name: str, value: Any, learn: bool = False) -> None:
    """Keep `value` on `module`: a parameter if it is one or if `learn`, else a buffer.

    A buffer keeps its autograd history, so a caller's own tensors get gradients too.
    """
    tensor = as_tensor(value, name)
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    elif learn:
        module.register_parameter(name, nn.Parameter(tensor.detach().clone()))
    else:
        module.register_buffer(name, tensor)


def hold_physical(module: nn.Module, **values: Any) -> None:
    """Keep physical constants as frozen parameters, which `requires_grad_()` makes learnable."""
    for name, value in values.items():
        tensor = as_tensor(value, name)
        if not plain(tensor.isfinite()).all():
            raise InputError(f"{name} must be finite, not {value!r}.")
        if not tensor.requires_grad and not isinstance(tensor, nn.Parameter):
            tensor = nn.Parameter(tensor.clone(), requires_grad=False)
        hold(module, name, tensor)


class Positive(nn.Module):
    """A positive value, returned by calling the module. If learned, its logarithm is trained."""

    value: Tensor
    log_value: Tensor

    def __init__(self, name: str, value: Any, learn: bool = False, zero: bool = False) -> None:
        super().__init__()
        tensor = as_tensor(value, name)
        zero = zero and not learn
        allowed = (tensor >= 0 if zero else tensor > 0) & tensor.isfinite()
        if not plain(allowed).all():
            wanted = "positive or zero" if zero else "positive"
            found = plain(tensor).detach()[~plain(allowed)].flatten()[0]
            raise InputError(f"{name} must be {wanted} and finite, but holds {found:g}.")
        self.learn = learn
        hold(self, "log_value" if learn else "value", tensor.log() if learn else tensor, learn)

    def forward(self) -> Tensor:
        return self.log_value.exp() if self.learn else self.value

    @torch.no_grad()
    def scale_(self, factor: float) -> None:
        """Multiply the value by `factor`, in place."""
        if self.learn:
            self.log_value.add_(math.log(factor))
        else:
            self.value.mul_(factor)
