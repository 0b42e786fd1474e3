"""What code needs in order to stay right under autograd, `torch.func` and tracing by `make_fx`.

A decomposition that has no good derivative, such as `eigh` at repeated eigenvalues, is taken of
`constant(x)`. The derivative of the result is then attached by a formula in `variation(x)`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PROXY = torch._C._TorchDispatchModeKey.PROXY


def traced() -> bool:
    """Whether `make_fx` is recording a graph, of which only first derivatives will be taken."""
    return not torch.compiler.is_compiling() and torch._C._get_dispatch_mode(_PROXY) is not None


def in_torch_func() -> bool:
    """Whether a transform such as `torch.func.grad` or `vmap`, or forward mode, is at work."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def transformed() -> bool:
    """Whether only plain operations will do: no branch on a value, and no backward of our own."""
    return in_torch_func() or traced()


def tracked(x: Tensor) -> bool:
    """Whether a derivative may be taken through `x`."""
    return (x.requires_grad and torch.is_grad_enabled()) or transformed()


def readable(x: Tensor) -> bool:
    """Whether code may branch on the values of `x` for free."""
    return x.is_cpu and not torch.compiler.is_compiling() and not transformed()


def constant(x: Tensor) -> Tensor:
    """The value of `x`, with no derivative."""
    return _constant(x.detach()) if traced() else x.detach()


def variation(x: Tensor) -> Tensor:
    """Zero, with the derivative of `x`."""
    return _variation(x) if traced() else x - x.detach()


# Autograd leaves `detach` in a traced graph wherever it saves a tensor, so these have own names.
@torch.library.custom_op("hybrida::constant", mutates_args=())
def _constant(x: Tensor) -> Tensor:
    return x.clone()


@torch.library.custom_op("hybrida::variation", mutates_args=())
def _variation(x: Tensor) -> Tensor:
    return torch.zeros_like(x)


_constant.register_fake(lambda x: torch.empty_like(x))
_variation.register_fake(lambda x: torch.empty_like(x))
_variation.register_autograd(lambda ctx, grad: grad)


def differentiable_backward(
    function: Callable[..., Any], inputs: Sequence[Tensor], grads: Any
) -> tuple[Tensor, ...]:
    """A backward pass that can be differentiated again, for a `function` with a quicker own one.

    `function` must use plain operations when it is `transformed`.
    """
    return torch.func.vjp(function, *inputs)[1](grads)


class NoDerivative(torch.autograd.Function):
    """`apply(value, message, *causes)` is `value`, which raises `message` if differentiated.

    Torch's `once_differentiable` is not enough: `hessian` skips its error and returns a number.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, message: str, *causes: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[1]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise NotImplementedError(ctx.message)
