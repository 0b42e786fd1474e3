"""Running a filter's cycle through `torch.compile`.

The compiled function is the filter's own `cycle`, so there is no second implementation to keep
equal. Its random numbers are drawn outside, in the same order, and so are the same too.
"""

import inspect
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.quiet import silenced
from hybrida.methods.method import Run
from hybrida.methods.series import Series, summarise
from hybrida.numerics.random import Drawn, Recorder

Cycle = Callable[[Run, Belief | None, Observation], tuple[Belief, Series]]
Graph = Callable[..., Sequence[Tensor]]

_latest = threading.local()
"""Holds the `call` of a compiled graph: the graph, its inputs and its outputs."""


class CannotCompile(Exception):
    """Says why a cycle must run as it is."""


class CompiledCycle:
    """Steps through the rows of one `run`, as `cycle` would.

    The first forecast runs plainly: it fills the run's caches, shows which draws a row needs, and
    raises a user's mistakes in their own words. Two more go through torch's guards. If both lead
    to one graph with the same constants, the rest call that graph directly, which for a small
    system is twice as fast.
    """

    def __init__(self, cycle: Cycle, run: Run) -> None:
        self.cycle, self.run = cycle, run
        self.recorder: Recorder | None = None
        self.shortcut: _Shortcut | None = None
        self.trusted = False
        self.failure = None if run.system.is_autonomous else "the system depends on time"

    def __call__(self, belief: Belief | None, y: Tensor, time: int) -> tuple[Belief, Series]:
        """The belief after the row `y` (..., m) at `time`, and its report."""
        run = self.run
        if belief is not None and self.recorder is not None and self.failure is None:
            draws = self.recorder.repeat()
            try:
                return self._compiled(belief, y, draws)
            except CannotCompile as failure:
                self.failure, run = str(failure), replace(run, generator=Drawn(draws))
        elif belief is not None and self.recorder is None:
            self.recorder = Recorder(run.generator)
            run = replace(run, generator=self.recorder)
        return self.cycle(run, belief, run.observation(y, time))

    def _compiled(self, belief: Belief, y: Tensor, draws: list[Tensor]) -> tuple[Belief, Series]:
        if self.trusted:
            assert self.shortcut is not None
            return self.shortcut([*belief.values(), y, *draws])
        # Copies, so that each is an input of its own, with the same strides at every row.
        belief = {key: _own(value) for key, value in belief.items()}
        y, draws, _latest.call = _own(y), [_own(each) for each in draws], None
        run = replace(self.run, y=y, prior_mean=_own(self.run.prior_mean), generator=None, start=0)
        try:
            with warnings.catch_warnings(action="ignore"), silenced("torch._inductor.ir"):
                result = _compiled_step()(self.cycle, run, belief, y, draws)
        except Exception as error:  # the plain cycle raises whatever is not the compiler's fault
            raise CannotCompile(_reason(error)) from None
        if _layout(result[0]) != _layout(belief):
            self.failure = "what it carries changes shape from row to row"
        elif _latest.call is not None:  # None if compiling is switched off
            shortcut = _Shortcut([*belief.values(), y, *draws], result, *_latest.call)
            if self.shortcut is not None and not shortcut.equals(self.shortcut):
                self.failure = "the model changes itself as it runs"
            self.trusted, self.shortcut, _latest.call = self.shortcut is not None, shortcut, None
        return result


class _Shortcut:
    """One call of a `graph`, made repeatable for other values of the `varying` tensors."""

    def __init__(
        self,
        varying: list[Tensor],
        result: tuple[Belief, Series],
        graph: Graph,
        inputs: Sequence[Any],
        outputs: Sequence[Tensor],
    ) -> None:
        numbers = {id(tensor): i for i, tensor in enumerate(varying)}
        self.graph = graph
        self.slots = [(at, numbers[id(x)]) for at, x in enumerate(inputs) if id(x) in numbers]
        self.constants = [None if id(x) in numbers else x for x in inputs]
        places = {id(tensor): i for i, tensor in enumerate(outputs)}
        self.names = [[(key, places[id(x)]) for key, x in part.items()] for part in result]

    def equals(self, other: "_Shortcut") -> bool:
        pairs = zip(self.constants, other.constants, strict=False)
        return self.graph is other.graph and all(a is b for a, b in pairs)

    def __call__(self, varying: list[Tensor]) -> tuple[Belief, Series]:
        inputs = list(self.constants)
        for at, number in self.slots:
            inputs[at] = varying[number]
        outputs = self.graph(*inputs)
        belief, row = ({key: outputs[i] for key, i in names} for names in self.names)
        return belief, row


def _step(
    cycle: Cycle, run: Run, belief: Belief, y: Tensor, draws: list[Tensor]
) -> tuple[Belief, Series]:
    run = Run(run.system, run.y, run.prior_mean, 0, Drawn(draws), run.progress, run._kept)
    after, row = cycle(run, dict(belief), run.observation(y, 1))
    after = {key: _own(after[key]) for key in {**belief, **after}}
    return after, {key: _own(value) for key, value in summarise(row).items()}


@cache
def _compiled_step() -> Callable[..., tuple[Belief, Series]]:
    def backend(module: torch.fx.GraphModule, example: list[Any]) -> Graph:
        from torch._functorch import config
        from torch._inductor import compile as inductor

        # A wrapper in C++ saves a small cycle a quarter, but takes long to build for a gradient.
        tensors, tracked = [x for x in example if isinstance(x, Tensor)], torch.is_grad_enabled()
        bare = all(x.is_cpu and not (tracked and x.requires_grad) for x in tensors)
        options = {"size_asserts": False, "cpp_wrapper": bare}
        # With donated buffers, a graph could be backpropagated only once.
        with config.patch(donated_buffer=False):
            graph = inductor(module, example, options=options)

        def call(*inputs: Any) -> Sequence[Tensor]:
            outputs = graph(*inputs)
            _latest.call = graph, inputs, outputs
            return outputs

        return call

    # All filters and models share this one function, so it needs more than the usual 8 versions.
    options: dict[str, Any] = {"dynamic": False, "fullgraph": True, "backend": backend}
    if "recompile_limit" in inspect.signature(torch.compile).parameters:
        options["recompile_limit"] = 64
        return torch.compile(_step, **options)
    step = torch.compile(_step, **options)  # an older torch has only a global limit
    return torch._dynamo.config.patch(cache_size_limit=64)(step)


def _own(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _layout(belief: Belief) -> list[tuple[object, ...]]:
    return [(key, x.shape, x.dtype) for key, x in belief.items()]


def _reason(error: Exception) -> str:
    text = str(error).strip() or type(error).__name__
    if "C++ compiler" in text:
        return "torch.compile found no C++ compiler"
    return f"torch.compile says {text.splitlines()[0]!r}"
