"""Expanding a tape into scalars: each of torch's operators, on arrays of `Node`s and floats.

An operator that only moves numbers is run by torch itself, on their positions. One that is not
listed here is recorded again through torch's own decomposition into simpler ones.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida.numerics.native import algebra
from hybrida.numerics.native.algebra import Array, filled
from hybrida.numerics.native.scalars import (
    FUNCTIONS,
    Graph,
    Node,
    Scalar,
    adjoint,
    apply,
    divide,
    power,
    sign,
    stop,
    total,
    where,
)
from hybrida.numerics.native.tape import Entry, Number, Tape, Unsuited, View, record
from hybrida.numerics.transforms import COMPOSITES


def lower(
    tape: Tape,
    inputs: Sequence[Any],
    constants: Sequence[Any],
    numbers: Sequence[Scalar],
    graph: Graph,
) -> list[Array]:
    """The outputs of `tape`, given the scalars of each input and constant as a flat sequence."""
    memory = _Memory(numbers, graph)
    for view, values in zip(tape.inputs, inputs, strict=True):
        memory.write(view, np.array(values, object).reshape(view.shape))
    for (view, known), values in zip(tape.constants, constants, strict=True):
        if not view.dtype.is_floating_point:
            assert known is not None
            values = np.frombuffer(known, "int64").astype(float)
        elif known is not None:
            values = [(x, 0.0, 1.0)[kind] for x, kind in zip(values, known, strict=True)]
        memory.write(view, np.array(values, object).reshape(view.shape))
    for entry in tape.entries:
        results = _run(entry, memory)
        results = results if isinstance(results, tuple | list) else [results]
        for view, values in zip(entry.results, results, strict=True):
            memory.write(view, values)
    return [memory.read(view) for view in tape.outputs]


class _Memory:
    """The scalars in each storage."""

    def __init__(self, numbers: Sequence[Scalar], graph: Graph) -> None:
        self.storages: dict[int, Array] = {}
        self.numbers, self.graph = numbers, graph

    def unknown(self, x: Scalar) -> Node:
        """`x` as a node that nothing else shares, so that a derivative can be taken by it."""
        return self.graph.node("same", x, float(len(self.graph.nodes)))

    def _places(self, view: View) -> tuple[Array, Array]:
        places = np.array(view.offset)
        for size, stride in zip(view.shape, view.strides, strict=True):
            places = places[..., None] + stride * np.arange(size)
        storage = self.storages.get(view.slot, filled((0,)))
        missing = places.max(initial=0) + 1 - len(storage)
        if missing > 0:
            storage = self.storages[view.slot] = np.concatenate([storage, filled((missing,))])
        return storage, places.ravel()

    def write(self, view: View, values: Any) -> None:
        storage, places = self._places(view)
        storage[places] = np.broadcast_to(_array(values), view.shape).ravel()

    def read(self, x: Any) -> Any:
        if isinstance(x, View):
            storage, places = self._places(x)
            values = storage[places].reshape(x.shape)
            return _each(stop)(values) if x.stopped else values
        if isinstance(x, Number):
            return filled((), self.numbers[x.position])
        return [self.read(each) for each in x] if isinstance(x, tuple) else x


def _array(x: Any) -> Array:
    if isinstance(x, np.ndarray):
        return x
    return filled((), x if isinstance(x, Node) else float(x))


def _each(function: Callable[..., Scalar]) -> Callable[..., Array]:
    """`function` of scalars, for arrays and numbers that broadcast."""
    return lambda *args: _array(np.frompyfunc(function, len(args), 1)(*map(_array, args)))


def _run(entry: Entry, memory: _Memory) -> Any:
    if entry.name in COMPOSITES:
        return _expanded(COMPOSITES[entry.name], entry, memory)
    if entry.name in ("unknowns", "jacobian"):
        x = memory.read(entry.args[-1])
        if entry.name == "unknowns":
            return _each(memory.unknown)(x)
        return _matrices(_jacobian, memory.read(entry.args[0])[..., None], x[..., None])
    space, name, overload = entry.name.split(".")
    op = getattr(getattr(getattr(torch.ops, space), name), overload)
    base, result = name.removesuffix("_"), entry.results[0]
    # Every argument by position, with its default filled in.
    given = dict(zip((a.name for a in op._schema.arguments), entry.args, strict=False))
    given |= dict(entry.options)
    described = [given.get(a.name, a.default_value) for a in op._schema.arguments]
    args = [memory.read(x) for x in described]
    if base in _FILLS:
        return _FILLS[base](*args)
    if base in ("_to_copy", "convert_element_type", "copy"):
        source = 1 if base == "copy" else 0
        return _converted(args[source], described[source], result.dtype)
    if (
        base in ("index", "index_select")
        and (found := _looked_up(base, described, args)) is not None
    ):
        return found
    if base == "index_put" and _fills_a_mask(*described):
        return _each(where)(args[1][0], args[2], args[0])
    if base.startswith("bitwise") and result.dtype != torch.bool:
        raise Unsuited("there is no native code for the bits of whole numbers")
    if base in _MOVING:
        return _moved(op, entry, memory)
    if base in _POINTWISE:
        function = _POINTWISE[base]
        count = getattr(function, "__code__", None) and function.__code__.co_argcount
        values = args[: count or None]
        options = {i: x for i, x in enumerate(values) if x is None or isinstance(x, str)}
        if options:  # these are no numbers, and cannot be broadcast
            values = [0.0 if i in options else x for i, x in enumerate(values)]
            function = partial(_with_options, function, options)
        found = _each(function)(*values)
        is_sum = base == "add" and result.dtype == torch.bool
        return _each(_truth)(found) if is_sum else found
    if base in _WHOLE:
        found = _WHOLE[base](*args)
        if not isinstance(found, tuple):
            return _array(found).reshape(result.shape)
        return [x if math.prod(v.shape) else 0.0 for x, v in zip(found, entry.results, strict=True)]
    from torch._decomp import decomposition_table

    if name.endswith("_"):  # the same without writing in place
        op = getattr(getattr(torch.ops.aten, base, None), overload, None)
    if op not in decomposition_table:
        raise Unsuited(f"there is no native code for torch's {base}")
    return _expanded(decomposition_table[op], entry, memory)


def _jacobian(value: Array, x: Array) -> Array:
    return np.array([adjoint([each], [1.0], list(x.flat)) for each in value.flat], object)


def _with_options(function: Callable[..., Scalar], options: dict[int, Any], *args: Any) -> Scalar:
    return function(*(options.get(i, x) for i, x in enumerate(args)))


def _converted(values: Any, source: Any, dtype: torch.dtype) -> Any:
    """Everything is held in float64, so only a change to whole numbers or truth does anything."""
    if dtype.is_floating_point or not isinstance(source, View) or source.dtype == torch.bool:
        return values
    return _each(_truth if dtype == torch.bool else partial(apply, "trunc"))(values)


def _fills_a_mask(x: View, indices: tuple[View | None, ...], value: View, add: bool) -> bool:
    """Whether this is x[mask] = number."""
    mask = indices[0]
    return bool(
        mask and (mask.dtype, mask.shape, value.shape, add) == (torch.bool, x.shape, (), False)
    )


def _looked_up(name: str, described: list[Any], args: list[Any]) -> Array | None:
    """A table's entries at one index that varies, such as a month; None for any other indexing."""
    if name == "index_select":
        table, axis, index = args
    else:
        (table, indices), axis = args, len(args[1]) - 1
        index = indices[-1]
        if any(each is not None for each in indices[:-1]) or described[1][-1].dtype == torch.bool:
            return None
    if not any(isinstance(each, Node) for each in index.flat):
        return None
    table, size = np.moveaxis(table, axis, 0), table.shape[axis]
    index = _each(lambda i: where(_less(i, 0.0), i + float(size), i))(index)
    result = filled((), math.nan)  # where torch would raise an error
    for place, entries in enumerate(table):
        hit = _each(partial(apply, "eq"))(index, place).reshape(
            index.shape + (1,) * (table.ndim - 1)
        )
        result = _each(where)(hit, entries, result)
    return np.moveaxis(result, range(index.ndim), range(axis, axis + index.ndim))


def _moved(op: Any, entry: Entry, memory: _Memory) -> Any:
    """Run `op` on the positions of its operands' scalars, where position 0 is a zero."""
    pool: list[Scalar] = [0.0]
    names = [a.name for a in op._schema.arguments]

    def positions(name: str, x: Any) -> Any:
        if name == "value" and not isinstance(x, View):
            pool.append(float(x))
            return len(pool) - 1
        if not isinstance(x, View):
            return [positions(name, each) for each in x] if isinstance(x, tuple) else x
        values = memory.read(x)
        if name in ("index", "indices"):
            if any(isinstance(each, Node) for each in values.flat):
                raise Unsuited("the model picks entries by an index or mask that varies")
            return torch.tensor(values.astype(float)).to(x.dtype)
        pool.extend(values.flat)
        return torch.arange(len(pool) - values.size, len(pool)).double().view(x.shape)

    args = [positions(name, x) for name, x in zip(names, entry.args, strict=False)]
    options = {name: positions(name, x) for name, x in entry.options}
    scalars = np.array(pool, object)
    if (base := entry.name.split(".")[1].removesuffix("_")) in _SCATTERING and (
        base != "index_put" or args[3:] == [True]
    ):  # it adds, so each entry of its last tensor is sent through alone
        at = max(i for i, x in enumerate(args) if isinstance(x, Tensor))
        result, added = scalars[args[0].long().numpy()], args[at]
        for place in added.flatten().tolist():
            args[0], args[at] = torch.zeros_like(args[0]), (added == place).double()
            weights = op(*args, **options).numpy().astype(object)
            result = result + weights * filled((), scalars[int(place)])
        return result
    results = op(*args, **options)
    results = [results] if isinstance(results, Tensor) else results
    return [_array(scalars[x.long().numpy()]) for x in results]


def _expanded(function: Callable[..., Any], entry: Entry, memory: _Memory) -> list[Array]:
    """The results of `entry`, by recording `function`, which gives them in simpler operations."""
    views = [x for x in (*entry.args, *dict(entry.options).values()) if isinstance(x, View)]

    def call(*tensors: Tensor) -> list[Tensor]:
        given = iter(tensors)
        args = [next(given) if isinstance(x, View) else x for x in entry.args]
        options = {k: next(given) if isinstance(x, View) else x for k, x in entry.options}
        results = function(*args, **options)
        return [results] if isinstance(results, Tensor) else [x for x in results if x is not None]

    try:
        found = record(call, [torch.ones(x.shape, dtype=x.dtype) for x in views], literal=True)
        constants = [x.detach().double().flatten().tolist() for x in found.constants]
        if any(each.name == entry.name for each in found.tape.entries):
            raise KeyError(entry.name)
    except Exception:
        raise Unsuited(f"there is no native code for {entry.name}") from None
    return lower(found.tape, [memory.read(x).ravel() for x in views], constants, [], memory.graph)


def _truth(x: Scalar) -> Scalar:
    return 1.0 - apply("eq", x, 0.0)


def _less(a: Scalar, b: Scalar) -> Scalar:
    return apply("lt", a, b)


def _maximum(a: Scalar, b: Scalar) -> Scalar:
    """As in torch, a tie shares the derivative, and NaN wins."""
    return where(_less(b, a), a, where(_less(a, b), b, 0.5 * (a + b)))


def _clamp(x: Scalar, low: Any, high: Any) -> Scalar:
    x = x if low is None else where(_less(x, low), low, x)
    return x if high is None else where(_less(high, x), high, x)


def _quotient(a: Scalar, b: Scalar, rounding: str | None = None) -> Scalar:
    return apply(rounding, divide(a, b)) if rounding else divide(a, b)


def _softplus(x: Scalar, beta: Scalar, threshold: Scalar) -> Scalar:
    linear = _less(threshold, x * beta)
    return where(
        linear, x, divide(apply("log1p", apply("exp", where(linear, 0.0, x * beta))), beta)
    )


def _elu(x: Scalar, alpha: Scalar, scale: Scalar, rate: Scalar) -> Scalar:
    rising = _less(0.0, x)
    return scale * where(rising, x, alpha * apply("expm1", where(rising, 0.0, x * rate)))


def _finite(x: Scalar, nan: Any, high: Any, low: Any) -> Scalar:
    most = float(np.finfo(float).max)
    x = where(apply("eq", x, x), x, nan or 0.0)
    x = where(apply("eq", x, math.inf), most if high is None else high, x)
    return where(apply("eq", x, -math.inf), -most if low is None else low, x)


_POINTWISE: dict[str, Callable[..., Scalar]] = {
    name: partial(apply, name) for name in FUNCTIONS
} | {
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
    "gt": lambda a, b: _less(b, a),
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
        g * where(_less(threshold, x * beta), 1.0, apply("sigmoid", x * beta))
    ),
    "logical_not": lambda x: apply("eq", x, 0.0),
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: _truth(_truth(a) + _truth(b)),
    "bitwise_not": lambda x: 1.0 - x,
    "bitwise_and": operator.mul,
    "bitwise_or": lambda a, b: _truth(a + b),
}

_FILLS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(
        ("zero", "zeros_like", "new_zeros", "empty_like", "new_empty", "new_empty_strided"),
        lambda *_: 0.0,
    ),
    **dict.fromkeys(("ones_like", "new_ones"), lambda *_: 1.0),
    **dict.fromkeys(("fill", "full_like"), lambda x, value, *_: value),
    "new_full": lambda x, size, value, *_: value,
}

_SCATTERING = {"index_put", "_index_put_impl", "index_add", "scatter_add"}
_MOVING = _SCATTERING | {
    *("cat", "stack", "roll", "flip", "rev", "repeat", "tril", "triu", "diag_embed", "block_diag"),
    *("index", "index_select", "gather", "constant_pad_nd", "im2col"),
    *("select_backward", "slice_backward", "diagonal_backward"),
    *("select_scatter", "slice_scatter", "diagonal_scatter"),
    *("reflection_pad1d", "replication_pad1d"),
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


def _matrices(function: Callable[..., Any], *stacks: Array) -> Any:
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
    product = _matrices(algebra.product, a, b[:, None] if b.ndim == 1 else b)
    return _array(beta) * x + _array(alpha) * (product[:, 0] if b.ndim == 1 else product)


def _triangular(a: Array, b: Array, upper: bool, left: bool, unit: bool) -> Array:
    if not left:
        return _triangular(a.mT, b.mT, not upper, True, unit).mT
    return _matrices(partial(algebra.substitute, upper=upper, unit=unit), a, b)


def _cholesky(a: Array, upper: bool, check: bool) -> tuple[Array, Array]:
    factor, failed = _matrices(algebra.cholesky, a)
    return factor.mT if upper else factor, failed


def _cholesky_solve(b: Array, factor: Array, upper: bool) -> Array:
    factor = factor.mT if upper else factor
    return _triangular(factor.mT, _triangular(factor, b, False, True, False), True, True, False)


def _solve(a: Array, b: Array, left: bool, check: bool) -> tuple[Any, ...]:
    if b.ndim == 1 or b.shape == a.shape[:-1]:
        result = _matrices(algebra.solve, a, b[..., None])[..., 0]
    else:
        result = _matrices(algebra.solve, a, b) if left else _matrices(algebra.solve, a.mT, b.mT).mT
    return result, math.nan, math.nan, 0.0  # only a backward pass reads the factors


def _qr(a: Array, mode: str) -> tuple[Array, Array]:
    if mode == "complete":
        raise Unsuited("there is no native code for a complete QR decomposition")
    return _matrices(algebra.qr, a)


def _convolution(x: Array, kernels: Array, bias: Array | None, *options: Any) -> Array:
    stride, padding, dilation, transposed, _, groups = options
    if transposed:
        raise Unsuited("there is no native code for a transposed convolution")
    axes = range(2, x.ndim)
    stride, padding, dilation = (np.broadcast_to(each, len(axes)) for each in options[:3])
    x = np.pad(x, [(0, 0), (0, 0), *zip(padding, padding, strict=True)])
    reach = (np.array(kernels.shape[2:]) - 1) * dilation + 1
    windows = np.lib.stride_tricks.sliding_window_view(x, reach, tuple(axes))
    windows = windows[(..., *(slice(None, None, step) for step in (*stride, *dilation)))]
    windows = np.moveaxis(windows, 1, len(axes) + 1)  # batch, places, channels, offsets
    places = windows.shape[: len(axes) + 1]
    columns = windows.reshape(math.prod(places), groups, -1).swapaxes(0, 1)
    found = _matrices(algebra.product, columns, kernels.reshape(groups, -1, columns.shape[-1]).mT)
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


_WHOLE: dict[str, Callable[..., Any]] = {
    "sum": lambda x, axes=None, *_: _reduction(total)(x, axes if isinstance(axes, list) else None),
    "mean": lambda x, axes=None, *_: _reduction(lambda v: total(v) * (1 / len(v)))(
        x, axes if isinstance(axes, list) else None
    ),
    "prod": lambda x, axes=None, *_: _reduction(math.prod)(
        x, axes if isinstance(axes, int | list) else None
    ),
    "any": _reduction(lambda v: _truth(total(map(_truth, v)))),
    "all": _reduction(lambda v: math.prod(map(_truth, v))),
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
    "bmm": partial(_matrices, algebra.product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _affine),
    "linalg_solve_triangular": _triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda a, check: (
        _matrices(algebra.solve, a, np.eye(a.shape[-1]).astype(object)),
        0.0,
    ),
    "linalg_matrix_exp": partial(_matrices, algebra.exponential),
    "linalg_qr": _qr,
    "_linalg_eigh": lambda a, side, *_: _matrices(algebra.eigh, a if side == "L" else a.mT),
}
