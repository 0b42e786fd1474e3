"""Calling a model that may overwrite its state, as `x += dt * f(x)` does, or reuse its result."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.numerics.transforms import readable


class Copier:
    """Gives a function a copy of the state, unless its first call showed that it needs none.

    Attributes:
        writes: Whether it has written to its state, or handed it to numpy, which may.
        refills: Whether it has returned what may be a buffer, which its next call would refill.
    """

    writes: bool | None = None
    refills = False

    def __call__(self, function: Callable[..., Any], x: Tensor, *others: Any, **row: Any) -> Any:
        """`function(x, ...)`, which leaves `x`, the `row` and earlier results as they were."""
        if torch.compiler.is_dynamo_compiling() or x.is_inference():
            return _copy(function(x.clone(), *others, **{k: _copy(v) for k, v in row.items()}))
        if row or others or self.writes is not False:
            return self._on_copies(function, x, *others, **row)
        version = x._version
        result = function(x)
        if x._version != version:
            self.writes = True
            raise InputError(
                "The model overwrote its argument, as it had not at its first call, and so spoiled "
                "an earlier state. Start it with x = x.clone()."
            )
        return _copy(result) if self.refills else result

    def _on_copies(self, function: Callable[..., Any], x: Tensor, *others: Any, **row: Any) -> Any:
        copy, row = x.clone(), {name: _copy(value) for name, value in row.items()}
        # Autograd must keep the values that it saw, and not those that replaced them.
        mapped = torch._C._are_functorch_transforms_active()
        keeps = self.writes is not False and not mapped
        with torch.autograd.graph.saved_tensors_hooks(_saved, _same) if keeps else nullcontext():
            result = function(copy, *others, **row)
        if mapped:  # torch.func's wrappers do not count writes, so nothing is learned
            return _copy(result)
        if self.writes is None and readable(x):  # a write through .data leaves no other mark
            self.writes = not torch.equal(x, copy)
        self.writes = self.writes or _was_written(copy)
        if not _was_written(result):
            return result
        self.refills = True
        return result.clone()


def copying(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A module's `method` of the state, through a `Copier` of the module's own."""
    name = f"_{method.__qualname__}_copier"

    @wraps(method)
    def wrapper(self: Any, x: Any, *others: Any, **row: Any) -> Any:
        if not isinstance(x, Tensor):
            return method(self, x, *others, **row)
        copier = self.__dict__.get(name) or self.__dict__.setdefault(name, Copier())
        return copier(partial(method, self), x, *others, **row)

    return wrapper


def _was_written(value: Any) -> bool:
    """Whether `value` was filled in place, or shares its memory with a numpy array."""
    if not isinstance(value, Tensor):
        return False
    if value.is_inference() or value._version > 0:
        return True
    return torch._C._has_storage(value) and not value.untyped_storage().resizable()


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
