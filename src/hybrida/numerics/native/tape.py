"""Recording the operations of one step while torch runs it, those of its Jacobians included.

Only what depends on the step's inputs is recorded. All else, such as a weight matrix or the root of
a covariance, is left to torch and autograd, and enters the tape as an argument. A tensor is known
by its place in a storage, so views need no entries and writing in place needs no special case.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from hybrida.numerics.transforms import in_torch_func, tracing

LARGEST = 60_000
"""The most scalar operations in a step. Beyond that, torch's own kernels are about as quick."""

_storage = torch._C._storage_id  # type: ignore[attr-defined]
_COPY = "aten.clone.default"
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "addcmul", "lt", "le", "gt", "ge", "clamp"}
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1, "addmv": 1}
_MOVES = {"clone", "_to_copy", "cat", "stack", "copy", "select_backward", "slice_backward"}
_READERS = {
    Tensor.tolist,
    Tensor.numpy,
    Tensor.__array__,
    Tensor.__dlpack__,
    Tensor.data_ptr,
    Tensor.register_hook,
}


class CannotCompile(Exception):
    """Says why a step must run as it is."""


class Unsuited(CannotCompile):
    """The step could be traced, but scalar code does not suit it. `torch.compile` may."""


class View(NamedTuple):
    """A tensor, as a window on storage number `slot`. If `stopped`, no derivative passes it."""

    slot: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    stopped: bool


class Number(NamedTuple):
    """A Python float that is an argument, so that another value needs no other code."""

    position: int


class Entry(NamedTuple):
    """One call of the operator `name`, such as "aten.add.Tensor", or of a `composite`.

    A "jacobian" is that of its first argument by its second, which "unknowns" has marked.
    """

    name: str
    args: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]
    results: tuple[View, ...]


class Constant(NamedTuple):
    """A tensor from outside the step. `values` holds its whole numbers or its zeros and ones.

    Those are built into the code. It is None for a tensor that has a gradient.
    """

    view: View
    values: bytes | None


class Tape(NamedTuple):
    """All that decides the generated code, and so the key under which that is kept."""

    inputs: tuple[View, ...]
    constants: tuple[Constant, ...]
    numbers: int
    entries: tuple[Entry, ...]
    outputs: tuple[View, ...]


@dataclass
class Recording:
    """A `tape`, the values of its `constants` and `numbers`, and how far it can be differentiated.

    `work` counts its scalar operations, before any is folded away, and `products` those of them in
    matrix products. `order` is the highest derivative that is right, and `limit` names the cause.
    """

    tape: Tape
    constants: list[Tensor]
    numbers: list[float]
    work: int
    products: int
    order: float
    limit: str


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    literal: bool = False,
    shortcuts: bool = True,
) -> Recording:
    """Run `function(*inputs)` once. With `literal`, Python's floats are built in.

    A function that runs autograd itself is run again, without the `shortcuts` that torch misses.
    """
    recorder = _Recorder(literal, shortcuts)
    with torch.enable_grad():
        # With gradients on, an operand that has none was detached on purpose.
        inputs = [x.detach().requires_grad_(x.is_floating_point()) for x in inputs]
        inputs = [x.clone(memory_format=torch.contiguous_format) for x in inputs]
        views = tuple(recorder.result(x) for x in inputs)
        with tracing(recorder), _Watcher(recorder), recorder:
            results = function(*inputs)
    if recorder.misled:
        return record(function, inputs, literal, shortcuts=False)
    outputs = tuple(recorder.operand(x) for x in results)
    if any(x._version != version for x, version in recorder.versions):
        raise CannotCompile("the model overwrites a tensor that it has already used")
    constants, entries = tuple(recorder.constants), tuple(recorder.entries)
    tape = Tape(views, constants, len(recorder.numbers), entries, outputs)
    return Recording(
        tape,
        recorder.values,
        list(recorder.numbers),
        recorder.work,
        recorder.products,
        recorder.order,
        recorder.limit,
    )


class _Operator(NamedTuple):
    name: str
    base: str
    is_view: bool
    writes: bool
    random: bool


_operators: dict[int, _Operator] = {}


def _describe(op: Any) -> _Operator:
    name, tags = str(op), op.tags
    base = name.split(".")[1]
    is_view = op.is_view or torch.Tag.inplace_view in tags or base.startswith("unsafe_")
    is_view = (is_view or base == "_unsafe_view") and name != "aten.view.dtype"
    random = torch.Tag.nondeterministic_seeded in tags
    _operators[id(op)] = _Operator(name, base.rstrip("_"), is_view, op._schema.is_mutable, random)
    return _operators[id(op)]


class _Recorder(TorchDispatchMode):
    def __init__(self, literal: bool, shortcuts: bool) -> None:
        super().__init__()
        self.literal, self.shortcuts = literal, shortcuts
        self.shortened = self.misled = False
        self.slots: dict[int, int] = {}  # the storages that depend on the inputs
        self.made: set[int] = set()  # the others that were made during the step
        self.differentiated: set[int] = set()
        self.known: dict[object, int] = {}
        self.alive: list[Tensor] = []  # so that no storage's address is used twice
        self.entries: list[Entry] = []
        self.constants: list[Constant] = []
        self.values: list[Tensor] = []
        self.versions: list[tuple[Tensor, int]] = []
        self.numbers: dict[float, Number] = {}
        self.count = self.work = self.products = self.differentiating = 0
        self.order, self.limit = float("inf"), ""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping would import it, which takes a second

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, base, is_view, writes, random = _operators.get(id(op)) or _describe(op)
        kwargs = kwargs or {}
        if not torch._C._is_fwd_grad_enabled() and self.varies(args):
            self.restrict(0, "the model has an autograd.Function of its own")
        if is_view:
            if base == "lift_fresh":
                self.made.add(_storage(args[0]))
            return op(*args, **kwargs)
        if self.shortened and torch._C._current_graph_task_id() >= 0:
            self.misled = True  # autograd is following stand-ins
        if random:
            raise CannotCompile("the model draws random numbers of its own")
        if not (self.varies(args) or (kwargs and self.varies(kwargs.values()))):
            return self._run_plainly(op, args, kwargs, writes)
        if writes:
            self._prepare_writing(args[0], kwargs)
        if base == "clone" and not args[0].requires_grad:
            # Hooks save tensors as `x.detach().clone()`, and autograd reattaches those.
            described: tuple[Any, ...] = (self.operand(args[0])._replace(stopped=False),)
        else:
            described = self._arguments(args, base in _ARITHMETIC)
        options = (
            tuple(zip(kwargs, self._arguments(kwargs.values(), base in _ARITHMETIC), strict=True))
            if kwargs
            else ()
        )
        result = op(*args, **kwargs)
        if isinstance(result, Tensor):
            results: tuple[View, ...] = (self.result(result),)
            if base in _PRODUCTS:
                self.products += (work := 2 * args[_PRODUCTS[base]].shape[-1] * result.numel())
                self.work += work
            elif base not in _MOVES:
                self.work += result.numel()
        elif isinstance(result, tuple | list):
            results = tuple(self.result(x) for x in result if x is not None)
        elif result is None:  # a check, whose failure shows as NaN
            return None
        else:
            raise CannotCompile("the model branches on a value, or reads one into Python")
        if base == "_linalg_eigh" and not described[0].stopped:
            self.restrict(0, "the model differentiates eigenvectors")
        self._check_size()
        self.entries.append(Entry(name, described, options, results))
        return result

    def composite(self, function: Callable[..., Tensor], x: Tensor, *options: Any) -> Tensor:
        """`function(x, *options)`, as one entry."""
        if in_torch_func():
            return function(x, *options)
        if not self.varies([x]):
            with _unseen():
                return function(x, *options)
        if not self.shortcuts:
            return function(x, *options)
        with _unseen():
            self.shortened, args = True, (self.operand(x), *options)
            result = function(x, *options).clone()
            self.entries.append(Entry(function.__name__, args, (), (self.result(result),)))
            self.work += 3 * x.numel() * x.shape[-1]
        self.restrict(1, "its factorisations carry only their first derivative")
        return result

    def jacobian(self, function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        """`function(x)`, and a stand-in for its Jacobian, which the scalar graph will supply."""
        x, before = x.clone(), (self.work, self.products)
        self.differentiating += 1
        self.entries.append(Entry("unknowns", (self.operand(x),), (), (self.result(x),)))
        value = function(x.clone())
        self.differentiating -= 1
        with _unseen():
            slope = torch.eye(value.shape[-1], x.shape[-1], dtype=x.dtype) + 0 * x.unsqueeze(-2)
            args = self.operand(value), self.operand(x)
            self.entries.append(Entry("jacobian", args, (), (self.result(slope),)))
        self.work += (self.work - before[0]) * value.shape[-1]
        self.products += (self.products - before[1]) * value.shape[-1]
        return value, slope

    def reused(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """`function`, whose later calls copy the entries of its first, and give stand-ins."""
        known: dict[object, tuple[View, list[Entry], Tensor, int, int]] = {}

        def call(x: Tensor) -> Tensor:
            if not self.may_shorten(x):
                return function(x)
            if (kind := (x.shape, x.dtype, torch.is_grad_enabled())) not in known:
                start = x.clone()
                first, work, products = len(self.entries), self.work, self.products
                result = function(start)
                costs = self.work - work, self.products - products
                known[kind] = self.result(start), self.entries[first:], result, *costs
                entries: list[Entry] = []
            else:
                place, entries, result, work, products = known[kind]
                entries = [Entry(_COPY, (self.operand(x),), (), (place,)), *entries]
                self.work, self.products = self.work + work, self.products + products
                self._check_size()
            self.entries += entries
            return result.clone()  # since the next call overwrites `result`

        return call

    def may_shorten(self, x: Tensor) -> bool:
        """Whether a function of `x` may be recorded by one of the shortcuts here."""
        allowed = self.shortcuts and not (in_torch_func() or x.is_leaf) and self.varies([x])
        self.shortened |= allowed
        return allowed

    def _check_size(self) -> None:
        if self.work > 2 * LARGEST:  # the rest is known only once zeros and repeats are folded
            raise Unsuited("one row is too large")

    def restrict(self, order: int, limit: str) -> None:
        """Note that only derivatives up to `order` will be right, because of `limit`."""
        if order <= self.differentiating and self.differentiating:
            raise CannotCompile(limit)
        if order < self.order:
            self.order, self.limit = order, limit

    def varies(self, values: Any) -> bool:
        for x in values:
            if isinstance(x, Tensor):
                if _storage(x) in self.slots:
                    return True
            elif isinstance(x, list | tuple) and self.varies(x):
                return True
        return False

    def result(self, x: Tensor) -> View:
        if x.is_complex() or x.layout != torch.strided or not x.is_cpu:
            raise Unsuited("it needs dense tensors of real numbers on the CPU")
        slot = self.slots.setdefault(_storage(x), self.count)
        self.count += slot == self.count
        self.alive.append(x)
        return View(slot, x.storage_offset(), x.shape, x.stride(), x.dtype, False)  # type: ignore[arg-type]

    def operand(self, x: Tensor) -> View:
        slot, base = self.slots.get(_storage(x)), x._base
        if slot is None:
            slot, stopped = self._constant(x), False
        elif not (stopped := x.is_leaf or (base is not None and base.is_leaf)):
            self.differentiated.add(slot)
        return View(slot, x.storage_offset(), x.shape, x.stride(), x.dtype, stopped)  # type: ignore[arg-type]

    def _arguments(self, values: Any, numbers: bool) -> tuple[Any, ...]:
        described = []
        for x in values:
            if isinstance(x, Tensor):
                x = self.operand(x)
            elif isinstance(x, list | tuple):
                x = self._arguments(x, False)
            elif numbers and type(x) is float and not self.literal and x * 2 not in range(-8, 9):
                x = self.numbers.setdefault(x, Number(len(self.numbers)))
            described.append(x)
        return tuple(described)

    def _constant(self, x: Tensor) -> int:
        """The slot of `x`, which the views of one tensor share."""
        base = x._base
        if base is not None and base.numel() <= max(64, 2 * x.numel()) and base.is_contiguous():
            linked = base.requires_grad and not x.is_leaf
            x = base if linked or not (x.requires_grad or base.requires_grad) else x
        place = x.storage_offset(), x.shape, x.stride(), x.dtype
        key = _storage(x), place, x.requires_grad
        if key not in self.known:
            if x.is_complex() or x.layout != torch.strided or not x.is_cpu:
                raise Unsuited("it needs dense tensors of real numbers on the CPU")
            if x.numel() > LARGEST:
                raise Unsuited("one row is too large")
            self.known[key], self.count = self.count, self.count + 1
            view = View(self.known[key], *place, False)  # type: ignore[arg-type]
            self.constants.append(Constant(view, None if x.requires_grad else _built_in(x)))
            self.values.append(x)
            self.versions.append((x, x._version))
        return self.known[key]

    def _run_plainly(self, op: Any, args: Any, kwargs: Any, writes: bool) -> Any:
        if writes and _storage(kwargs.get("out", args[0])) not in self.made:
            raise CannotCompile("the model changes itself as it runs")
        result = op(*args, **kwargs)
        for x in result if isinstance(result, tuple | list) else (result,):
            if isinstance(x, Tensor):
                self.made.add(_storage(x))
        return result

    def _prepare_writing(self, target: Tensor, kwargs: Any) -> None:
        if "out" in kwargs:
            raise CannotCompile("the model writes with out=")
        slot = self.slots.get(_storage(target))
        if slot is None:  # an array such as torch.zeros(3), which is about to be filled
            whole = target if target._base is None else target._base
            if _storage(target) not in self.made or whole.requires_grad:
                raise CannotCompile("the model changes itself as it runs")
            before = self.operand(whole.clone())
            self.entries.append(Entry(_COPY, (before,), (), (self.result(whole),)))
        elif slot in self.differentiated if target.is_leaf else not torch.is_grad_enabled():
            self.restrict(0, "the model changes its state where autograd cannot see it")


@contextmanager
def _unseen() -> Iterator[None]:
    with tracing(None), torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        yield


def _built_in(x: Tensor) -> bytes:
    values = x.resolve_neg().clone().numpy()
    if x.is_floating_point():
        return ((values == 0) + 2 * (values == 1)).astype("uint8").tobytes()
    return values.astype("int64").tobytes()


class _Watcher(TorchFunctionMode):
    """Notices the ways out of torch that reach no operator."""

    def __init__(self, recorder: _Recorder) -> None:
        self.slots = recorder.slots

    def __torch_function__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if call in _READERS and _storage(args[0]) in self.slots:
            raise CannotCompile("the model leaves torch")
        return call(*args, **kwargs) if kwargs else call(*args)
