"""Recurrences run in log T batched passes, in place of a loop over T rows.

Neighbouring steps are merged in pairs, the shorter recurrence is solved, and the rows between are
filled in (Blelloch, "Prefix Sums and Their Applications"). Time and memory are linear in T.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hybrida.numerics.matrices import matvec

Parts = Sequence[Tensor]
"""The tensors that make up a step or a state."""

Rule = Callable[[Parts, Parts], Parts]


def scan(apply: Rule, merge: Rule, steps: Parts, first: Parts) -> Parts:
    """The state after each of T steps.

    Args:
        apply: From a state and a step to the next state.
        merge: From two steps in turn to the one step that does both.
        steps: Tensors (T, ...), with time first. Both rules must treat that axis as a batch.
        first: The state before the first step, as tensors (1, ...) of the states' full shape.

    Returns:
        The states, as tensors (T, ...).
    """
    count = len(steps[0])
    if count == 1:
        return apply(first, steps)
    even, odd = [x[0::2] for x in steps], [x[1::2] for x in steps]
    pairs = merge([x[:-1] for x in even] if count % 2 else even, odd)
    after_odd = scan(apply, merge, pairs, first)
    before = [torch.cat([a, b[: (count - 1) // 2]]) for a, b in zip(first, after_odd, strict=True)]
    return [_interleave(a, b) for a, b in zip(apply(before, even), after_odd, strict=True)]


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    if len(even) == len(odd):
        return torch.stack([even, odd], 1).flatten(0, 1)
    return torch.cat([_interleave(even[:-1], odd), even[-1:]])


def linear_recurrence(
    gain: Tensor, drive: Tensor, first: Tensor | None = None, *, matrix: bool = False
) -> Tensor:
    """Solve x[k] = gain[k] x[k - 1] + drive[k] for all k.

    Args:
        gain: A factor for each variable, (..., T, n), or with `matrix` (..., T, n, n). It
            broadcasts against `drive`, along time too.
        drive: (..., T, n).
        first: x[-1], (..., n); zero by default.

    Returns:
        x, (..., T, n).
    """
    product = matvec if matrix else torch.mul

    def apply(state: Parts, step: Parts) -> Parts:
        return [product(step[0], state[0]) + step[1]]

    def merge(one: Parts, two: Parts) -> Parts:
        return [two[0] @ one[0] if matrix else two[0] * one[0], *apply(one[1:], two)]

    first = drive.new_zeros(1, 1) if first is None else first.unsqueeze(-2)
    shape = torch.broadcast_shapes(gain.shape[: gain.ndim - matrix], drive.shape, first.shape)
    gain = gain.expand(*shape, shape[-1]) if matrix else gain.expand(shape)
    gain, drive, first = (
        x.movedim(len(shape) - 2, 0) for x in (gain, drive.expand(shape), first.expand(shape))
    )
    return scan(apply, merge, [gain, drive], [first[:1]])[0].movedim(0, -2)


def matrix_recurrence(gain: Tensor, drive: Tensor, first: Tensor) -> Tensor:
    """Solve X[k] = gain[k] X[k - 1] + drive[k] for the matrices X (..., T, n, p).

    `gain` is (..., T, n, n), `drive` (..., T, n, p), and `first` is X[-1], (..., n, p).
    """

    def apply(state: Parts, step: Parts) -> Parts:
        return [(step[0] @ state[0]).add_(step[1])]

    def merge(one: Parts, two: Parts) -> Parts:
        return [two[0] @ one[0], *apply(one[1:], two)]

    steps = [gain.movedim(-3, 0), drive.movedim(-3, 0)]
    return scan(apply, merge, steps, [first.unsqueeze(0)])[0].movedim(0, -3)
