"""Neighbours on a periodic axis."""

from collections.abc import Sequence

import torch
from torch import Tensor


def shifted(x: Tensor, offsets: Sequence[int]) -> list[Tensor]:
    """For each of `offsets`, the view (..., n) that holds x[..., (i + offset) % n] at i.

    All are cut from one copy, where each `roll` would make its own.
    """
    n = x.shape[-1]
    if torch.compiler.is_compiling() and 0 < (reach := max([abs(k) for k in offsets])) <= n:
        # Compiled, a narrow halo is three times as fast; eagerly, its two more slices cost more.
        ring = torch.cat([x[..., -reach:], x, x[..., :reach]], -1)
        return [ring[..., reach + k : reach + k + n] for k in offsets]
    twice = torch.cat([x, x], -1)
    return [twice[..., k % n : k % n + n] for k in offsets]
