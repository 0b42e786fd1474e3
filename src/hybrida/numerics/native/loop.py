"""The face of native loops: a step on dicts of batched tensors, run over many rows."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hybrida.numerics.native.cache import has_compiler
from hybrida.numerics.native.program import Sweep, program_of, run
from hybrida.numerics.native.tape import CannotCompile, Recording, Unsuited, View, record
from hybrida.numerics.transforms import transformed

Tensors = dict[str, Tensor]
Step = Callable[[Tensors, Tensors], tuple[Tensors, Tensors]]

FEWEST_ROWS = 16
"""Recording a step costs as much as running it several times, which fewer rows do not repay."""


class Loop:
    """`carry, outputs = step(carry, row)`, repeated over many rows for each entry of a batch.

    `step` is run once, on the examples, and must do the same at every row. What it takes from
    elsewhere, such as parameters, is held as it is now and gets its gradient. After those change,
    make a new `Loop`: that costs a few calls of `step`, and compiles nothing.

    Args:
        step: A function of two dicts of tensors, which returns two. The carry keeps its shapes.
        carry, row: Examples of its arguments, each (*batch, ...).
        fixed: Examples of more entries of `row`, which are the same at every row.
        axes: The number of batch axes.
        apart: Record only the first batch entry, whose code then serves a batch of any size.
        if_faster: Refuse a step or a batch so large that compiling would hardly repay.

    Raises:
        CannotCompile: With the reason, if the step must be left to torch.
    """

    def __init__(
        self,
        step: Step,
        carry: Tensors,
        row: Tensors,
        fixed: Tensors | None = None,
        *,
        axes: int = 0,
        apart: bool = True,
        if_faster: bool = False,
    ) -> None:
        fixed = fixed or {}
        examples = [*carry.values(), *row.values(), *fixed.values()]
        check_possible(examples[0])
        self.apart, self._axes, self._cut = apart, axes, axes * apart
        self._carried, self._by_row, self._fixed = list(carry), list(row), list(fixed)
        batch, ones = examples[0].shape[: self._cut], (1,) * self._cut

        def flat(*tensors: Tensor) -> list[Tensor]:
            before = dict(zip(carry, tensors, strict=False))
            given = dict(zip([*row, *fixed], tensors[len(carry) :], strict=True))
            after, outputs = step(dict(before), given)
            if layout(after) != layout(before):
                raise CannotCompile("what it carries changes shape from row to row")
            if any(x.shape[: self._cut] != ones for x in outputs.values()):
                raise CannotCompile("the entries of its batch are not alike")
            self._produced = list(outputs)
            return [*(after[key] for key in carry), *outputs.values()]

        if any(x.shape[: self._cut] != batch for x in examples):
            raise CannotCompile("the entries of its batch are not alike")
        found = record(flat, [x[(slice(1),) * self._cut] for x in examples])
        if if_faster and not _repays(found, batch.numel()):
            raise Unsuited("torch is about as quick at this size")
        self._limits, self._views = (found.order, found.limit), found.tape.outputs
        self._program = program_of(found.tape, len(carry), len(row))
        self._program.compiled(batch.numel())
        floats = [x for x in found.constants if x.is_floating_point()]
        numbers = torch.tensor(found.numbers, dtype=torch.float64)
        with torch.enable_grad():
            self._constants = [
                _joined([x for x in floats if x.requires_grad], 1),
                _joined([*(x for x in floats if not x.requires_grad), numbers], 1),
            ]

    @classmethod
    def checked(
        cls,
        step: Step,
        trial: tuple[Tensors, Tensors],
        expected: Tensors,
        examples: tuple[Tensors, Tensors],
        fixed: Tensors | None = None,
        *,
        axes: int,
        if_faster: bool = False,
    ) -> "Loop":
        """The loop recorded on `examples`, if it gives the `expected` outputs for those of `trial`.

        That catches a step which depends on more than its arguments. Where batch entries differ in
        their parameters, the whole batch is recorded as one.
        """
        carry, row = trial

        def attempt(apart: bool) -> Loop:
            try:
                loop = cls(step, *examples, fixed, axes=axes, apart=apart, if_faster=if_faster)
            except CannotCompile:
                raise
            except Exception as error:  # the plain loop raises whatever is the model's fault
                said = (str(error).strip() or type(error).__name__).splitlines()[0]
                raise CannotCompile(f"recording it failed with {said!r}") from error
            found = loop(carry, {key: x.unsqueeze(axes) for key, x in row.items()}, fixed, 1)[1]
            if not all(_agree(found[key].squeeze(axes), x) for key, x in expected.items()):
                raise CannotCompile("the model changes as it runs, or hides a part from torch")
            return loop

        try:
            return attempt(apart=True)
        except CannotCompile as refusal:
            if isinstance(refusal, Unsuited) or next(iter(carry.values())).shape[:axes].numel() < 2:
                raise
        return attempt(apart=False)

    def __call__(
        self,
        carry: Tensors,
        rows: Tensors,
        fixed: Tensors | None = None,
        count: int | None = None,
        backwards: bool = False,
        head: Tensors | None = None,
    ) -> tuple[Tensors, Tensors]:
        """The last carry (*batch, ...), and the outputs (*batch, T, ...).

        Args:
            carry, fixed: As their examples. If they were recorded apart, the batch may be another.
            rows: Likewise, as (*batch, T, ...).
            count: T, which is needed only if `rows` is empty.
            backwards: Go from the last row to the first.
            head: Rows (*batch, k, ...) to stand before those of each output. It spares a copy.
        """
        axes, cut = self._axes, self._cut
        batch = carry[self._carried[0]].shape[:cut]
        lanes, count = batch.numel(), rows[self._by_row[0]].shape[axes] if rows else count or 0
        tensors = [
            _joined([carry[key] for key in self._carried], lanes),
            *(rows[k].movedim(axes, cut).reshape(lanes, count, -1).double() for k in self._by_row),
            *((fixed or {})[key].reshape(lanes, -1).double() for key in self._fixed),
            *self._constants,
        ]
        fits = all(x.shape[axes] == count for x in rows.values())
        if [x.shape[-1] for x in tensors] != self._program.sizes[0] or count < 1 or not fits:
            raise ValueError("A loop takes one row or more, in the shapes of its examples.")
        spare = head[self._produced[0]].shape[axes] if head else 0
        sweep = Sweep(count, backwards, *self._limits, spare)
        last, _, *outputs = run(self._program, sweep, *tensors)

        def shaped(flat: Tensor, view: View) -> Tensor:
            return flat.view((*batch, *flat.shape[1:-1], *view.shape[cut:])).to(view.dtype)

        carried, produced = self._views[: len(carry)], self._views[len(carry) :]
        parts = last.split([math.prod(view.shape) for view in carried], -1)
        moved = (x.movedim(cut, axes) for x in map(shaped, outputs, produced))
        series = dict(zip(self._produced, moved, strict=True))
        for key, x in series.items() if head else ():
            x.narrow(axes, 0, spare).copy_((head or {})[key])
        return dict(zip(self._carried, map(shaped, parts, carried), strict=True)), series


def check_possible(like: Tensor) -> None:
    """Raise `CannotCompile` if no loop on tensors such as `like` could be compiled here."""
    if not like.is_cpu:
        raise Unsuited("it is not on the CPU")
    if transformed():
        raise CannotCompile("it runs inside torch.func")
    if not has_compiler():
        raise CannotCompile("there is no C compiler")


def layout(tensors: Tensors) -> dict[str, object]:
    """The shapes and dtypes of `tensors`."""
    return {key: (x.shape, x.dtype) for key, x in tensors.items()}


def _repays(found: Recording, lanes: int) -> bool:
    """Whether compiling takes less than a few thousand rows in torch, and a row is then quicker."""
    calls = len(found.tape.entries)
    # A call costs 40,000 scalar operations. Torch is then four times as quick in matrix products,
    # and four times as slow in all else.
    lost = found.products * 3 / 4 - 3 * (found.work - found.products)
    written = found.work - found.products * 3 / 4  # most products go into tables
    return written < 12_000 + 30 * calls and lanes * lost < 40_000 * calls


def _joined(tensors: Sequence[Tensor], lanes: int) -> Tensor:
    parts = [x.reshape(lanes, x.numel() // lanes) for x in tensors]
    return torch.cat([torch.empty(lanes, 0, dtype=torch.float64), *parts], 1)


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Whether they share a third of their digits, wherever `expected` is finite."""
    a, b = found.detach().numpy(), expected.detach().numpy()
    finite = abs(b) < math.inf
    if a.shape != b.shape or not expected.is_floating_point():
        return a.shape == b.shape and bool((a == b).all())
    a, b, share = a[finite], b[finite], torch.finfo(expected.dtype).eps ** (1 / 3)
    return bool((abs(a - b) <= share * (abs(b) + abs(b).max(initial=0) / 10 + share)).all())
