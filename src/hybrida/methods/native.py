"""Running all the rows of a filter as one native loop, recorded from the filter's own `cycle`."""

from dataclasses import replace
from typing import NoReturn

import torch
from torch import Tensor

from hybrida.core.estimate import Belief
from hybrida.methods.compiled import Cycle
from hybrida.methods.method import Run
from hybrida.methods.series import RowStack, Series, summarise
from hybrida.numerics.native import CannotCompile, Loop, check_possible, layout
from hybrida.numerics.random import Drawn, Randomness, Recorder

_LONGEST_START = 32
"""The most rows that a belief may take to reach its final shape, as a lagged smoother's does."""
_BLOCK = 2**22
"""The numbers that one call of the loop takes and gives. Progress is reported between calls."""


class _AnyRow(int):
    """The number of the row that is recorded for all. It refuses to be reckoned with.

    It is the last row's, so that whatever it looks up fails the check against the first.
    """

    def __add__(self, other: int) -> "_AnyRow":
        return _AnyRow(int(self) + other)

    def __sub__(self, other: int) -> "_AnyRow":
        return _AnyRow(int(self) - other)

    def _refuse(self, *others: object) -> NoReturn:
        raise CannotCompile("the method depends on time through the row's number")

    __mod__ = __floordiv__ = __divmod__ = __and__ = __bool__ = __hash__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse


def filter_natively(
    cycle: Cycle, run: Run, belief: Belief | None, if_faster: bool = False
) -> tuple[Series, Belief]:
    """The series and the last belief that `cycle` gives, row by row, with the same random numbers.

    Raises:
        CannotCompile: Before any number is drawn, or any progress reported.
    """
    check_possible(run.y)
    if run.system.needs_row_number:
        raise CannotCompile("the system depends on time through the row's number")
    if run.system.stochastic:
        raise CannotCompile("the model draws random numbers of its own")
    axis, total, tensors = run.time_axis, run.y.shape[-2], run.cycle_tensors()

    def plainly(row: int, belief: Belief | None, source: Randomness) -> tuple[Belief, Series]:
        observation = run.observation(run.y[..., row, :], run.start + row, lazy=True)
        return cycle(replace(run, generator=source), belief and dict(belief), observation)

    # A trial with draws of its own. It also raises a user's mistakes in their own words.
    head: list[tuple[Belief, Series]] = []
    before, drew = belief, False
    while True:
        recorder = Recorder(torch.Generator().manual_seed(0))
        after, series = plainly(len(head), before, recorder)
        if before is not None and layout(after) == layout(before):
            break
        head.append((after, series))
        before, drew = after, drew or bool(recorder.draws)
        if len(head) >= min(total - 1, _LONGEST_START):
            raise CannotCompile("what it carries changes shape from row to row")
    first, draws = len(head), {f"draw {i}": x for i, x in enumerate(recorder.draws)}

    def step(belief: Belief, row: dict[str, Tensor]) -> tuple[Belief, Series]:
        source = Drawn([row.pop(name) for name in draws])
        own, observation = run.at_row(row, _AnyRow(run.start + total - 1))
        mean = run.prior_mean[tuple(map(slice, row["y"].shape[:-1]))]
        batch = None if mean.shape == run.prior_mean.shape else run.y.shape[:-2]
        kept = {key: value for key, value in run._kept.items() if not _has_batch(value, batch)}
        own = replace(own, prior_mean=mean, generator=source, _kept=kept)
        belief, series = cycle(own, belief, observation)
        return belief, summarise(series)

    def row(number: int) -> dict[str, Tensor]:
        return {name: x.select(axis, number) for name, x in tensors.items()} | draws

    series = summarise(series)
    # Only these are the same whatever basis a factorisation chooses.
    expected = {k: x for k, x in series.items() if k.endswith(("mean", "var", "likelihoods"))}
    examples = (before, row(first)), expected, (after, row(min(first + 1, total - 1)))
    loop = Loop.checked(step, *examples, axes=axis, if_faster=if_faster)

    stack = RowStack(axis)
    for number, result in enumerate(head):
        belief, fit = plainly(number, belief, run.generator) if drew else result
        stack.append(fit)
        run.progress(1)
    assert belief is not None
    recorder.generator = run.generator
    earlier, stack = stack.series() if head else None, RowStack(axis)
    length = max(1, _BLOCK // sum(x.numel() for x in (series | row(first)).values()))
    sizes = [first, *(min(length, total - i) for i in range(first, total, length))]
    blocks = zip(*(x.split(sizes, axis)[1:] for x in tensors.values()), strict=True)
    for size, block in zip(sizes[1:], blocks, strict=True):
        drawn = dict(zip(draws, recorder.repeat_for(size, axis), strict=True))
        belief, series = loop(belief, dict(zip(tensors, block, strict=True)) | drawn, head=earlier)
        stack.extend(series)
        earlier = None
        run.progress(size)
    return stack.series(), belief


def _has_batch(value: object, batch: torch.Size | None) -> bool:
    """Whether `value` may hold a part for each entry of `batch`, and so not serve for one alone."""
    if isinstance(value, tuple | list):
        return any(_has_batch(each, batch) for each in value)
    return batch is not None and isinstance(value, Tensor) and value.shape[: len(batch)] == batch
