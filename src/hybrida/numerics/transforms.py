"""What code needs in order to stay right under autograd, `torch.func` and a native loop's trace.

A decomposition that has no good derivative, such as `eigh` at repeated eigenvalues, is taken of
`constant(x)`. The derivative of the result is then attached by a formula in `variation(x)`.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad


class Trace(threading.local):
    """Whether a step is being recorded, and if its record has only first derivatives right."""

    active = first_order = False


_trace = Trace()


@contextmanager
def tracing() -> Iterator[Trace]:
    """Make `traced` true."""
    _trace.active, _trace.first_order = True, False
    try:
        yield _trace
    finally:
        _trace.active = False


def traced() -> bool:
    """Whether a step is being recorded for a native loop, which will run it on other values."""
    return not torch.compiler.is_compiling() and _trace.active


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
    return x.detach()


def variation(x: Tensor) -> Tensor:
    """Zero, with the derivative of `x`. If `traced`, formulas in it may stop at first order."""
    if traced():
        _trace.first_order = True
    return x - x.detach()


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
