"""What torch's arithmetic operators do, on scalars or on arrays of them.

Each takes the arguments of the operator's schema, in order, with its defaults filled in.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from hybrida.numerics.native import algebra
from hybrida.numerics.native.algebra import Array, filled
from hybrida.numerics.native.scalars import (
    FUNCTIONS,
    Node,
    Scalar,
    apply,
    divide,
    power,
    sign,
    stop,
    total,
    where,
)
from hybrida.numerics.native.tape import Unsuited


def as_array(x: Any) -> Array:
    """An array of scalars, from one or from a number."""
    if isinstance(x, np.ndarray):
        return x
    return filled((), x if isinstance(x, Node) else float(x))


def elementwise(function: Callable[..., Scalar]) -> Callable[..., Array]:
    """`function` of scalars, for arrays and numbers that broadcast."""
    return lambda *args: as_array(np.frompyfunc(function, len(args), 1)(*map(as_array, args)))


def truth(x: Scalar) -> Scalar:
    """Whether `x` is not zero."""
    return 1.0 - apply("eq", x, 0.0)


def less(a: Scalar, b: Scalar) -> Scalar:
    """Whether `a` is below `b`."""
    return apply("lt", a, b)


def _maximum(a: Scalar, b: Scalar) -> Scalar:
    """As in torch, a tie shares the derivative, and NaN wins."""
    return where(less(b, a), a, where(less(a, b), b, 0.5 * (a + b)))


def _clamp(x: Scalar, low: Any, high: Any) -> Scalar:
    x = x if low is None else where(less(x, low), low, x)
    return x if high is None else where(less(high, x), high, x)


def _quotient(a: Scalar, b: Scalar, rounding: str | None = None) -> Scalar:
    return apply(rounding, divide(a, b)) if rounding else divide(a, b)


def _softplus(x: Scalar, beta: Scalar, threshold: Scalar) -> Scalar:
    linear = less(threshold, x * beta)
    return where(
        linear, x, divide(apply("log1p", apply("exp", where(linear, 0.0, x * beta))), beta)
    )


def _elu(x: Scalar, alpha: Scalar, scale: Scalar, rate: Scalar) -> Scalar:
    rising = less(0.0, x)
    return scale * where(rising, x, alpha * apply("expm1", where(rising, 0.0, x * rate)))


def _finite(x: Scalar, nan: Any, high: Any, low: Any) -> Scalar:
    most = float(np.finfo(float).max)
    x = where(apply("eq", x, x), x, nan or 0.0)
    x = where(apply("eq", x, math.inf), most if high is None else high, x)
    return where(apply("eq", x, -math.inf), -most if low is None else low, x)


POINTWISE: dict[str, Callable[..., Scalar]] = {name: partial(apply, name) for name in FUNCTIONS} | {
    "add": lambda a, b, alpha=1.0: a + alpha * b,
    "sub": lambda a, b, alpha=1.0: a - alpha * b,
    "rsub": lambda a, b, alpha: b - alpha * a,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": _quotient,
    "pow": power,
    "where": where,
    "clone": lambda x: x,
    "round": lambda x, decimals=0.0: divide(apply("round", x * 10**decimals), 10**decimals),
    "ceil": lambda x: -apply("floor", -x),
    "sign": sign,
    "sgn": sign,
    "reciprocal": lambda x: divide(1.0, x),
    "rsqrt": lambda x: power(x, -0.5),
    "log2": lambda x: apply("log", x) * (1 / math.log(2)),
    "log10": lambda x: apply("log", x) * (1 / math.log(10)),
    "remainder": lambda a, b: a - b * _quotient(a, b, "floor"),
    "fmod": lambda a, b: a - b * _quotient(a, b, "trunc"),
    "floor_divide": lambda a, b: _quotient(a, b, "floor"),
    "addcmul": lambda x, a, b, value: x + (value * a) * b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "gt": lambda a, b: less(b, a),
    "ge": lambda a, b: apply("le", b, a),
    "ne": lambda a, b: 1.0 - apply("eq", a, b),
    "isnan": lambda x: 1.0 - apply("eq", x, x),
    "isinf": lambda x: apply("eq", apply("abs", x), math.inf),
    "nan_to_num": _finite,
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "clamp": _clamp,
    "clamp_min": lambda x, low: _clamp(x, low, None),
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "relu": lambda x: where(apply("le", x, 0.0), 0.0, x),
    "softplus": _softplus,
    "elu": _elu,
    "threshold_backward": lambda g, x, low: where(apply("le", x, low), 0.0, g),
    "tanh_backward": lambda g, r: g * (1.0 - r * r),
    "sigmoid_backward": lambda g, r: g * (r * (1.0 - r)),
    "softplus_backward": lambda g, x, beta, threshold: (
        g * where(less(threshold, x * beta), 1.0, apply("sigmoid", x * beta))
    ),
    "logical_not": lambda x: apply("eq", x, 0.0),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: truth(truth(a) + truth(b)),
    "bitwise_not": lambda x: 1.0 - x,
    "bitwise_and": operator.mul,
    "bitwise_or": lambda a, b: truth(a + b),
}

FILLS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(
        ("zero", "zeros_like", "new_zeros", "empty_like", "new_empty", "new_empty_strided"),
        lambda *_: 0.0,
    ),
    **dict.fromkeys(("ones_like", "new_ones"), lambda *_: 1.0),
    **dict.fromkeys(("fill", "full_like"), lambda x, value, *_: value),
    "new_full": lambda x, size, value, *_: value,
}


def _reduction(function: Callable[[list[Scalar]], Scalar]) -> Callable[..., Array]:
    def reduced(x: Array, axes: Any = None, *_: Any) -> Array:
        axes = [axes] if isinstance(axes, int) else axes or range(x.ndim)
        axes = [axis % x.ndim for axis in axes] if x.ndim else []
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        rows = x.reshape(math.prod(x.shape[: x.ndim - len(axes)]), -1 if x.size else 0)
        return np.array([function(row) for row in rows.tolist()], object)

    return reduced


def _largest(values: list[Scalar]) -> Scalar:
    top = stop(reduce(_maximum, values))
    ties = [apply("eq", x, top) for x in values]
    shared = total(where(tie, x - stop(x), 0.0) for tie, x in zip(ties, values, strict=True))
    return top + divide(shared, total(ties))


def _norm(x: Array, order: float, axes: Any, *_: Any) -> Array:
    def length(values: list[Scalar]) -> Scalar:
        if abs(order) in (0, math.inf):
            raise Unsuited(f"there is no native code for a norm of order {order}")
        summed = total(power(v if order == 2 else apply("abs", v), order) for v in values)
        empty = apply("eq", summed, 0.0)  # where torch takes the slope as zero
        return where(empty, 0.0, power(where(empty, 1.0, summed), 1 / order))

    return _reduction(length)(x, axes)


def stackwise(function: Callable[..., Any], *stacks: Array) -> Any:
    """`function` of matrices, for stacks of them that broadcast."""
    batch = np.broadcast_shapes(*(x.shape[:-2] for x in stacks))
    stacks = tuple(np.broadcast_to(x, batch + x.shape[-2:]) for x in stacks)
    found = [function(*(x[at] for x in stacks)) for at in np.ndindex(batch)]

    def stacked(parts: Sequence[Array]) -> Array:
        return np.stack(parts).reshape(batch + parts[0].shape)

    if isinstance(found[0], tuple):
        return tuple(stacked(parts) for parts in zip(*found, strict=True))
    return stacked(found)


def _affine(x: Array, a: Array, b: Array, beta: float, alpha: float) -> Array:
    product = stackwise(algebra.product, a, b[:, None] if b.ndim == 1 else b)
    return as_array(beta) * x + as_array(alpha) * (product[:, 0] if b.ndim == 1 else product)


def _triangular(a: Array, b: Array, upper: bool, left: bool, unit: bool) -> Array:
    if not left:
        return _triangular(a.mT, b.mT, not upper, True, unit).mT
    return stackwise(partial(algebra.substitute, upper=upper, unit=unit), a, b)


def _cholesky(a: Array, upper: bool, check: bool) -> tuple[Array, Array]:
    factor, failed = stackwise(algebra.cholesky, a)
    return factor.mT if upper else factor, failed


def _cholesky_solve(b: Array, factor: Array, upper: bool) -> Array:
    factor = factor.mT if upper else factor
    return _triangular(factor.mT, _triangular(factor, b, False, True, False), True, True, False)


def _solve(a: Array, b: Array, left: bool, check: bool) -> tuple[Any, ...]:
    if b.ndim == 1 or b.shape == a.shape[:-1]:
        result = stackwise(algebra.solve, a, b[..., None])[..., 0]
    else:
        result = stackwise(algebra.solve, a, b) if left else stackwise(algebra.solve, a.mT, b.mT).mT
    return result, math.nan, math.nan, 0.0  # only a backward pass reads the factors


def _qr(a: Array, mode: str) -> tuple[Array, Array]:
    if mode == "complete":
        raise Unsuited("there is no native code for a complete QR decomposition")
    return stackwise(algebra.qr, a)


def _convolution(x: Array, kernels: Array, bias: Array | None, *options: Any) -> Array:
    stride, padding, dilation, transposed, _, groups = options
    if transposed:
        raise Unsuited("there is no native code for a transposed convolution")
    axes = range(2, x.ndim)
    stride, padding, dilation = (np.broadcast_to(each, len(axes)) for each in options[:3])
    x = np.pad(x, [(0, 0), (0, 0), *zip(padding, padding, strict=True)])
    reach = (np.array(kernels.shape[2:]) - 1) * dilation + 1
    windows = np.lib.stride_tricks.sliding_window_view(x, reach, tuple(axes))
    steps: Any = (..., *(slice(None, None, step) for step in (*stride, *dilation)))
    windows = windows[steps]
    windows = np.moveaxis(windows, 1, len(axes) + 1)  # batch, places, channels, offsets
    places = windows.shape[: len(axes) + 1]
    columns = windows.reshape(math.prod(places), groups, -1).swapaxes(0, 1)
    found = stackwise(algebra.product, columns, kernels.reshape(groups, -1, columns.shape[-1]).mT)
    found = found.swapaxes(0, 1).reshape(*places, -1)
    return np.moveaxis(found if bias is None else found + bias, -1, 1)


def _variance(x: Array, axes: Any, correction: float | None, *_: Any) -> Array:
    def variance(values: list[Scalar]) -> Scalar:
        mean = total(values) * (1 / len(values))
        squares = total((each - mean) * (each - mean) for each in values)
        return divide(squares, len(values) - (1.0 if correction is None else correction))

    return _reduction(variance)(x, axes)


def _extreme(sign: float, x: Array, *others: Any) -> Array:
    if others:
        raise Unsuited("there is no native code for where a maximum lies; use amax or amin")
    return _reduction(lambda v: sign * _largest([sign * each for each in v]))(x)


WHOLE: dict[str, Callable[..., Any]] = {
    "sum": lambda x, axes=None, *_: _reduction(total)(x, axes if isinstance(axes, list) else None),
    "mean": lambda x, axes=None, *_: _reduction(lambda v: total(v) * (1 / len(v)))(
        x, axes if isinstance(axes, list) else None
    ),
    "prod": lambda x, axes=None, *_: _reduction(math.prod)(
        x, axes if isinstance(axes, int | list) else None
    ),
    "any": _reduction(lambda v: truth(total(map(truth, v)))),
    "all": _reduction(lambda v: math.prod(map(truth, v))),
    "amax": _reduction(_largest),
    "amin": _reduction(lambda v: -_largest([-x for x in v])),
    "max": partial(_extreme, 1.0),
    "min": partial(_extreme, -1.0),
    "var": _variance,
    "convolution": _convolution,
    "linalg_vector_norm": _norm,
    "cumsum": lambda x, axis, *_: np.add.accumulate(x, axis),
    "cumprod": lambda x, axis, *_: np.multiply.accumulate(x, axis),
    "dot": lambda a, b: total(a * b),
    "mv": lambda a, b: algebra.product(a, b[:, None]),
    "mm": algebra.product,
    "bmm": partial(stackwise, algebra.product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _affine),
    "linalg_solve_triangular": _triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda a, check: (
        stackwise(algebra.solve, a, np.eye(a.shape[-1]).astype(object)),
        0.0,
    ),
    "linalg_matrix_exp": partial(stackwise, algebra.exponential),
    "linalg_qr": _qr,
    "_linalg_eigh": lambda a, side, *_: stackwise(algebra.eigh, a if side == "L" else a.mT),
}
