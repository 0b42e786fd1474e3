"""Calling a model that may overwrite its state, as `x += dt * f(x)` does, or reuse its result."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor


class Copier:
    """Gives a function a copy of the state, and learns whether it `writes` to it."""

    writes: bool | None = None

    def __call__(self, function: Callable[..., Any], x: Tensor, *others: Any, **row: Any) -> Any:
        """`function(x, ...)`, which leaves `x`, the `row` and earlier results as they were."""
        x, row = x.clone(), {name: _copy(value) for name, value in row.items()}
        if torch.compiler.is_compiling() or x.is_inference():
            return _copy(function(x, *others, **row))
        # Autograd must keep the values that it saw, and not those that replaced them.
        keeps = self.writes is not False and not torch._C._are_functorch_transforms_active()
        with torch.autograd.graph.saved_tensors_hooks(_saved, _same) if keeps else nullcontext():
            result = function(x, *others, **row)
        self.writes = self.writes or x._version > 0
        return result.clone() if _was_written(result) else result


def copying(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A module's `method` of the state, through a `Copier` unless its first call wrote nothing."""
    name = f"_{method.__qualname__}_copier"

    @wraps(method)
    def wrapper(self: Any, x: Any, *others: Any, **row: Any) -> Any:
        if not isinstance(x, Tensor):
            return method(self, x, *others, **row)
        copier = self.__dict__.get(name) or self.__dict__.setdefault(name, Copier())
        if copier.writes is False and not row:
            result = method(self, x, *others)
            return result.clone() if _was_written(result) else result
        return copier(partial(method, self), x, *others, **row)

    return wrapper


def _was_written(result: Any) -> bool:
    """Whether `result` may be a buffer that the next call refills: filled in place, or numpy's."""
    if torch.compiler.is_compiling() or not isinstance(result, Tensor):
        return False
    if result.is_inference() or result._version > 0:
        return True
    return torch._C._has_storage(result) and not result.untyped_storage().resizable()


def _copy(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    copy = value.clone()
    if hasattr(value, "spacing"):
        copy.spacing = value.spacing  # type: ignore[attr-defined]
    return copy


def _saved(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _same(tensor: Tensor) -> Tensor:
    return tensor
