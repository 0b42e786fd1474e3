"""What code needs in order to stay right under autograd, `torch.func` and a native loop's trace.

A decomposition that has no good derivative, such as `eigh` at repeated eigenvalues, is taken of
`constant(x)`. The derivative of the result is then attached by a formula in `variation(x)`.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, NoReturn, ParamSpec

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")


class _Trace(threading.local):
    recorder: Any = None


_trace = _Trace()

COMPOSITES: dict[str, Callable[..., Tensor]] = {}
"""The functions that a trace records as one operation, by name."""


@contextmanager
def tracing(recorder: Any) -> Iterator[None]:
    """Make `recorder`, which is that of `native.tape` or None, the one at work in this thread."""
    before, _trace.recorder = _trace.recorder, recorder
    try:
        yield
    finally:
        _trace.recorder = before


def recorder() -> Any:
    """What is recording a step for a native loop, or None."""
    return None if torch.compiler.is_compiling() else _trace.recorder


def traced() -> bool:
    """Whether a step is being recorded for a native loop, which will run it on other values."""
    return recorder() is not None


def composite(function: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """Let a trace note a call as one operation, and look inside only when it has to compile.

    `function` must belong to this package, and depend on its tensor and its plain options alone.
    """
    COMPOSITES[function.__name__] = function

    @wraps(function)
    def wrapper(*args: P.args, **options: P.kwargs) -> Tensor:
        if (active := recorder()) is None or options:
            return function(*args, **options)
        return active.composite(function, *args)

    return wrapper


def reused(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """`function`, which must depend on its argument alone. A trace then runs it only once."""
    return function if (active := recorder()) is None else active.reused(function)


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
        recorder().restrict(1, "its factorisations carry only their first derivative")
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
