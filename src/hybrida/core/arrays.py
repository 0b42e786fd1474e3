"""The one place where a user's numbers come in, whatever holds them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from hybrida.core.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_WHOLE_IN_FLOAT32 = 2**24


def as_tensor(value: Any, name: str) -> Tensor:
    """`value` as a floating tensor, with NaN where it is masked or missing.

    Takes tensors, numpy and masked arrays, pandas and xarray objects, numbers, and lists of any of
    these. No digit is lost: all but float32 arrays and floating tensors may come out in float64.
    Errors start with `name`.
    """
    if isinstance(value, Tensor):
        return _from_tensor(value, name)
    if isinstance(value, list | tuple) and _holds_arrays(value):
        parts = [as_tensor(part, name) for part in value]
        if len(shapes := {tuple(part.shape) for part in parts}) > 1:
            raise InputError(f"{name} has parts of the shapes {sorted(shapes)}: pad them with NaN.")
        device = next((part.device for part in parts if not part.is_cpu), "cpu")
        return torch.stack([part.to(device) for part in parts])
    try:
        array = _as_array(value)
        if array.dtype.kind in "mMc":
            raise InputError(f"{name} {_ADVICE[array.dtype.kind == 'c']}")
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        numbers = np.ma.filled(array.astype(np.float32 if single else float), np.nan)
        return torch.from_numpy(np.asarray(numbers))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        found = repr(value) if len(repr(value)) < 60 else f"this {type(value).__name__} ({error})"
        raise InputError(f"{name} must be a number, an array or a tensor, not {found}.") from None


def takes_arrays(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, taking what `as_tensor` does for each argument that is annotated as a Tensor."""
    signature = inspect.signature(function)
    names = [name for name, each in signature.parameters.items() if each.annotation is Tensor]

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> T:
        call = signature.bind(*arguments, **options)
        call.arguments |= {name: as_tensor(call.arguments[name], name) for name in names}
        return function(*call.args, **call.kwargs)

    return wrapper


_ADVICE = (
    "holds dates or durations. Give numbers in the model's unit of time, such as "
    "(dates - dates[0]) / np.timedelta64(1, 'D') for days.",
    "is complex. Give its real and imaginary parts as variables of their own.",
)


def _from_tensor(value: Tensor, name: str) -> Tensor:
    if value.layout != torch.strided:
        value = value.to_dense()
    if value.is_floating_point():
        return value
    if value.is_complex():
        raise InputError(f"{name} {_ADVICE[True]}")
    wide = value.double()
    large = not value.is_meta and plain(wide.abs() > _WHOLE_IN_FLOAT32).any()
    return wide if large else value.to(torch.get_default_dtype())


def _holds_arrays(values: Any) -> bool:
    """Whether nested lists hold something that numpy would strip of its mask or its gradient."""
    kinds = set(map(type, values))
    if any(issubclass(kind, Tensor | np.ma.MaskedArray) for kind in kinds):
        return True
    return any(_holds_arrays(part) for part in values if isinstance(part, list | tuple))


def _as_array(value: Any) -> np.ndarray:
    array = np.asanyarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype == object and hasattr(value, "isna"):  # pandas, whose NA is no number
        return np.where(np.asarray(value.isna()), np.nan, array)
    return array


def plain(tensor: Tensor) -> Tensor:
    """`tensor` freed of `torch.func`'s wrappers, so that a check can read it even under `vmap`."""
    if not torch.compiler.is_compiling():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def is_mapped(tensor: Tensor) -> bool:
    """Whether `tensor` stands for many under `vmap`."""
    return plain(tensor).ndim > tensor.ndim


def to_numpy(tensor: Tensor) -> np.ndarray:
    """All the values that `tensor` stands for, in float64, even inside a `torch.func` transform."""
    values = plain(tensor)
    with torch._C._DisableFuncTorch():
        return values.detach().cpu().double().numpy()


def values_of(tensor: Tensor) -> list[float]:
    """The same, flat."""
    return to_numpy(tensor).ravel().tolist()
