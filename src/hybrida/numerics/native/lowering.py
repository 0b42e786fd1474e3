"""Expanding a tape into scalars: each of torch's operators, on arrays of `Node`s and floats.

An operator that only moves numbers is run by torch itself, on their positions. One that
`operators` lacks is recorded again through torch's own decomposition into simpler ones.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrida.numerics.native.algebra import Array, filled
from hybrida.numerics.native.operators import (
    FILLS,
    POINTWISE,
    WHOLE,
    as_array,
    elementwise,
    less,
    stackwise,
    truth,
)
from hybrida.numerics.native.scalars import (
    Graph,
    Node,
    Scalar,
    adjoint,
    apply,
    stop,
    where,
)
from hybrida.numerics.native.tape import Entry, Number, Tape, Unsuited, View, record
from hybrida.numerics.transforms import COMPOSITES

_SCATTERING = {"index_put", "_index_put_impl", "index_add", "scatter_add"}
_MOVING = _SCATTERING | {
    *("cat", "stack", "roll", "flip", "rev", "repeat", "tril", "triu", "diag_embed", "block_diag"),
    *("index", "index_select", "gather", "constant_pad_nd", "im2col"),
    *("select_backward", "slice_backward", "diagonal_backward"),
    *("select_scatter", "slice_scatter", "diagonal_scatter"),
    *("reflection_pad1d", "replication_pad1d"),
}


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
        storage[places] = np.broadcast_to(as_array(values), view.shape).ravel()

    def read(self, x: Any) -> Any:
        if isinstance(x, View):
            storage, places = self._places(x)
            values = storage[places].reshape(x.shape)
            return elementwise(stop)(values) if x.stopped else values
        if isinstance(x, Number):
            return filled((), self.numbers[x.position])
        return [self.read(each) for each in x] if isinstance(x, tuple) else x


def _run(entry: Entry, memory: _Memory) -> Any:
    if entry.name in COMPOSITES:
        return _expanded(COMPOSITES[entry.name], entry, memory)
    if entry.name in ("unknowns", "jacobian"):
        x = memory.read(entry.args[-1])
        if entry.name == "unknowns":
            return elementwise(memory.unknown)(x)
        return stackwise(_jacobian, memory.read(entry.args[0])[..., None], x[..., None])
    space, name, overload = entry.name.split(".")
    op = getattr(getattr(getattr(torch.ops, space), name), overload)
    base, result = name.removesuffix("_"), entry.results[0]
    # Every argument by position, with its default filled in.
    given = dict(zip((a.name for a in op._schema.arguments), entry.args, strict=False))
    given |= dict(entry.options)
    described = [given.get(a.name, a.default_value) for a in op._schema.arguments]
    args = [memory.read(x) for x in described]
    if base in FILLS:
        return FILLS[base](*args)
    if base in ("_to_copy", "convert_element_type", "copy"):
        source = 1 if base == "copy" else 0
        return _converted(args[source], described[source], result.dtype)
    if (
        base in ("index", "index_select")
        and (found := _looked_up(base, described, args)) is not None
    ):
        return found
    if base == "index_put" and _fills_a_mask(*described):
        return elementwise(where)(args[1][0], args[2], args[0])
    if base.startswith("bitwise") and result.dtype != torch.bool:
        raise Unsuited("there is no native code for the bits of whole numbers")
    if base in _MOVING:
        return _moved(op, entry, memory)
    if base in POINTWISE:
        function = POINTWISE[base]
        count = getattr(function, "__code__", None) and function.__code__.co_argcount
        values = args[: count or None]
        options = {i: x for i, x in enumerate(values) if x is None or isinstance(x, str)}
        if options:  # these are no numbers, and cannot be broadcast
            values = [0.0 if i in options else x for i, x in enumerate(values)]
            function = partial(_with_options, function, options)
        found = elementwise(function)(*values)
        is_sum = base == "add" and result.dtype == torch.bool
        return elementwise(truth)(found) if is_sum else found
    if base in WHOLE:
        found = WHOLE[base](*args)
        if not isinstance(found, tuple):
            return as_array(found).reshape(result.shape)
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
    return elementwise(truth if dtype == torch.bool else partial(apply, "trunc"))(values)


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
    index = elementwise(lambda i: where(less(i, 0.0), i + float(size), i))(index)
    result = filled((), math.nan)  # where torch would raise an error
    for place, entries in enumerate(table):
        hit = elementwise(partial(apply, "eq"))(index, place).reshape(
            index.shape + (1,) * (table.ndim - 1)
        )
        result = elementwise(where)(hit, entries, result)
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
    return [as_array(scalars[x.long().numpy()]) for x in results]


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
