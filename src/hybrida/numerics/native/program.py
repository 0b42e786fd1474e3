"""A tape as a loop in C, and as a differentiable torch function.

The adjoint of such a loop is another such loop, which runs backwards over the same rows. So one
class serves for the values and for derivatives of every order.
"""

import ctypes
import gc
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrida.numerics.native.cache import library
from hybrida.numerics.native.lowering import lower
from hybrida.numerics.native.scalars import Graph, Scalar, adjoint, apply, needed
from hybrida.numerics.native.source import Step, write
from hybrida.numerics.native.tape import LARGEST, CannotCompile, Tape, Unsuited
from hybrida.numerics.transforms import NoDerivative

Mask = tuple[bool, ...]

_WIDTH = 4
"""The lanes that share each instruction, where there are as many."""


class Sweep(NamedTuple):
    """A pass over so many `rows`. Its derivatives are right up to `order`, because of `limit`.

    Each output starts with `spare` rows that are left for the caller to fill.
    """

    rows: int
    backwards: bool
    order: float
    limit: str
    spare: int = 0


class Program:
    """A loop whose `Step` is worked out only if its code is not on disk.

    It takes the carry (lanes, k), `row_count` tensors (lanes, T, k), and then fixed ones, which
    may have one lane for all. It gives the last carry, the carry before each row, its outputs, and
    its sums over the rows.

    Attributes:
        sizes: The k of each tensor that it takes, and of each that it gives.
        summed: For each sum, the input whose shape it has.
    """

    def __init__(
        self,
        description: Callable[[], str],
        build: Callable[[], Step],
        sizes: tuple[list[int], list[int]],
        row_count: int,
        summed: Sequence[int] = (),
    ) -> None:
        self.description, self.build, self.sizes = description, build, sizes
        self.row_count, self.summed = row_count, summed
        self._adjoints: dict[tuple[Mask, Mask], Program] = {}
        self._libraries: dict[int, ctypes.CDLL] = {}
        self._refusal: tuple[type[CannotCompile], str] | None = None

    def compiled(self, lanes: int) -> ctypes.CDLL:
        """The code for so many `lanes`. A refusal is remembered, since finding it takes time."""
        width = _WIDTH if lanes >= _WIDTH else 1
        if width not in self._libraries and self._refusal is None:
            try:
                found = library(f"{self.description()} {width}", partial(self._source, width))
            except CannotCompile as refusal:
                self._refusal = type(refusal), str(refusal)
            else:
                found.loop.argtypes = [ctypes.c_int64] * 2 + [ctypes.c_void_p] * 3
                found.loop.restype, self._libraries[width] = None, found
        if self._refusal is not None:
            raise self._refusal[0](self._refusal[1])
        return self._libraries[width]

    def _source(self, width: int) -> str:
        collecting = gc.isenabled()
        gc.disable()  # it would search the growing graph again and again
        try:
            with np.errstate(all="ignore"):  # constants may be NaN or infinite
                return write(self.build(), width)
        finally:
            if collecting:
                gc.enable()

    def adjoint(self, given: Mask, wanted: Mask) -> "Program":
        """The loop from the `given` cotangents of the results to those of the `wanted` inputs.

        Both masks leave out the carry, whose cotangent is always passed along.
        """
        if (given, wanted) not in self._adjoints:
            self._adjoints[given, wanted] = self._derive(given, wanted)
        return self._adjoints[given, wanted]

    def _derive(self, given: Mask, wanted: Mask) -> "Program":
        n, k = self.row_count, len(given) - len(self.summed)

        def build() -> Step:
            step = self.build()
            graph, results = step.carry[0].graph, [*step.outputs, *step.terms]
            carry = graph.inputs(len(step.carry))
            seeds = [graph.inputs(len(part)) for part in compress(results, given)]
            unknowns = [step.carry, *compress([*step.rows, *step.fixed], wanted)]
            found = iter(
                adjoint(
                    [*step.following, *chain(*compress(results, given))],
                    [*carry, *chain(*seeds)],
                    list(chain(*unknowns)),
                )
            )
            following, *parts = ([next(found) for _ in part] for part in unknowns)
            a, b = sum(given[:k]), sum(wanted[:n])
            rows, fixed = [step.carry, *step.rows, *seeds[:a]], [*step.fixed, *seeds[a:]]
            return Step(carry, rows, fixed, following, [list(carry), *parts[:b]], parts[b:])

        (size, *takes), (_, *gives) = self.sizes
        rows = [size, *takes[:n], *compress(gives[:k], given)]
        sizes = (
            [size, *rows, *takes[n:], *compress(gives[k:], given[k:])],
            [size, size, *compress(takes, wanted)],
        )
        summed = [1 + len(rows) + i for i, each in enumerate(wanted[n:]) if each]
        return Program(
            lambda: f"{self.description()} {given} {wanted}", build, sizes, len(rows), summed
        )


@lru_cache(maxsize=64)
def program_of(tape: Tape, carried: int, row_count: int) -> Program:
    """The loop of `tape`, whose first inputs and outputs are `carried`."""
    inputs, outputs = ([math.prod(x.shape) for x in part] for part in (tape.inputs, tape.outputs))
    counts = [math.prod(x.shape) * x.dtype.is_floating_point for x, _ in tape.constants]
    learned = [known is None for _, known in tape.constants]
    size, free = sum(inputs[:carried]), sum(compress(counts, learned))

    def build() -> Step:
        graph = Graph()
        given, constants = ([graph.inputs(k) for k in part] for part in (inputs, counts))
        numbers = graph.inputs(tape.numbers)
        results = [x.ravel().tolist() for x in lower(tape, given, constants, numbers, graph)]
        if len(needed(chain(*results))) > LARGEST:
            raise Unsuited("one row is too large")
        following: list[Scalar] = []
        for view, part in zip(tape.outputs[:carried], results, strict=False):
            # Rounded as torch would hold it, so that carrying on from a state changes nothing.
            following += [apply("single", x) for x in part] if view.dtype == torch.float32 else part
        carry = list(chain(*given[:carried]))
        fixed = [
            *given[carried + row_count :],
            list(chain(*compress(constants, learned))),
            [*chain(*compress(constants, [not each for each in learned])), *numbers],
        ]
        rows = given[carried : carried + row_count]
        return Step(carry, rows, fixed, following, [list(carry), *results[carried:]], [])

    takes = [size, *inputs[carried:], free, sum(counts) - free + tape.numbers]
    sizes = takes, [size, size, *outputs[carried:]]
    return Program(lambda: repr((tape, carried, row_count)), build, sizes, row_count)


def run(program: Program, sweep: Sweep, *inputs: Tensor) -> tuple[Tensor, ...]:
    """The results of `program`."""
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
        return _call(program, sweep, inputs, history=False)
    if sweep.order < 1:
        raise CannotCompile(sweep.limit)
    return _Run.apply(program, sweep, *inputs)


def _call(
    program: Program, sweep: Sweep, inputs: Sequence[Tensor], history: bool
) -> tuple[Tensor, ...]:
    count, backwards = sweep[:2]
    lanes, (_, (size, _, *sizes)) = len(inputs[0]), program.sizes
    tensors = [x if x.stride(-1) == 1 or x.shape[-1] < 2 else x.contiguous() for x in inputs]
    new = inputs[0].new_empty
    carries = new(lanes, size), new(lanes, count * history, size)
    outputs = [
        new(lanes, sweep.spare + count, k) for k in sizes[: len(sizes) - len(program.summed)]
    ]
    sums = [inputs[0].new_zeros(inputs[i].shape) for i in program.summed]
    starts, strides = [], []
    for x in (*tensors, *carries, *outputs, *sums):
        step = x.stride(1) if x.ndim == 3 else 0
        first = step and x.shape[1] - (1 if backwards else count)
        starts.append(x.data_ptr() + 8 * step * first if x.numel() else None)
        strides += [x.stride(0) * (len(x) > 1), -step if backwards else step]
    code = program.compiled(lanes)
    work = new(ctypes.c_int64.in_dll(code, "work").value)  # torch aligns it for vectors
    pointers = (ctypes.c_void_p * len(starts))(*starts), (ctypes.c_int64 * len(strides))(*strides)
    code.loop(lanes, count, *pointers, work.data_ptr())
    return *carries, *outputs, *sums


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, sweep: Sweep, *inputs: Tensor) -> tuple[Tensor, ...]:
        results = _call(program, sweep, inputs, history=True)
        ctx.call = program, sweep
        ctx.save_for_backward(results[1], *inputs)
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, last: Tensor | None, *cotangents: Tensor | None) -> tuple[Any, ...]:
        program, (count, backwards, order, limit, _) = ctx.call
        history, first, *inputs = ctx.saved_tensors
        given, wanted = tuple(x is not None for x in cotangents), ctx.needs_input_grad[3:]
        seeds, n = [x for x in cotangents if x is not None], program.row_count
        tensors = [
            torch.zeros_like(first) if last is None else last,
            history,
            *inputs[:n],
            *(x[:, -count:] for x in seeds if x.ndim == 3),
            *inputs[n:],
            *(x for x in seeds if x.ndim == 2),
        ]
        with torch.set_grad_enabled(torch.is_grad_enabled() and order > 1):
            sweep = Sweep(count, not backwards, order - 1, limit)
            back, _, *parts = run(program.adjoint(given, wanted), sweep, *tensors)
        if torch.is_grad_enabled() and order <= 1:
            message = (
                f"A compiled loop has no second derivatives here, because {limit}. Take them "
                "through a method on which compile() was not called."
            )
            back, *parts = (NoDerivative.apply(x, message, *tensors) for x in (back, *parts))
        found = iter(parts)
        return None, None, back, *(next(found) if each else None for each in wanted)
