"""The weighted mean of several models' analyses and forecasts.

Their variances are averaged too. How far the models disagree is in the held-out errors already,
by which the error bars were sized.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from hybrida.core.estimate import State
from hybrida.methods.hindcast import Hindcast
from hybrida.workflow.prediction.streaming import Part, Stream


def weighted(shares: Sequence[float], values: Sequence[Tensor]) -> Tensor:
    """The sum of `values`, each times its share."""
    return torch.stack([share * value for share, value in zip(shares, values, strict=True)]).sum(0)


class Streams:
    """The passes of several models through the same blocks of rows, which read as one."""

    def __init__(self, shares: Sequence[float], streams: Sequence[Stream]) -> None:
        self.shares, self.streams, self.rows = shares, streams, streams[0].rows

    def run(self, states: Sequence[State], progress: Callable[[int], object]) -> list[State]:
        """Carry each on from its state. Returns the states at the end."""
        return [own.run(state, progress) for own, state in zip(self.streams, states, strict=True)]

    def parts(self) -> Iterator[tuple[slice, Part]]:
        """Each block's rows and its averaged part. What has no average is the first model's."""
        for found in zip(*(stream.parts() for stream in self.streams), strict=True):
            parts = [part for _, part in found]
            yield found[0][0], parts[0] if len(parts) == 1 else parts[0] | self._mixed(parts)

    def _mixed(self, parts: list[Part]) -> Part:
        mixed = {key: weighted(self.shares, [p[key] for p in parts]) for key in ("", "_forecast")}
        if "_std" in parts[0]:
            mixed["_std"] = weighted(self.shares, [p["_std"].square() for p in parts]).sqrt()
        if (key := "log_likelihoods") in parts[0]:
            logs = [p[key] + math.log(w) for w, p in zip(self.shares, parts, strict=True)]
            mixed[key] = torch.stack(logs).logsumexp(0)
        return mixed


def mean_hindcast(
    shares: Sequence[float], each: Sequence[Iterator[Hindcast]]
) -> Iterator[Hindcast]:
    """The average of hindcasts from the same starts, whose blocks may differ in length."""
    waiting = [next(blocks, None) for blocks in each]
    while current := [block for block in waiting if block is not None]:
        count = min(len(block.starts) for block in current)
        now = [_some(block, slice(count)) for block in current]
        variances = [block.var for block in now if block.var is not None]
        mean = weighted(shares, [block.mean for block in now])
        yield Hindcast(now[0].starts, mean, weighted(shares, variances) if variances else None)
        waiting = [
            _some(block, slice(count, None)) if len(block.starts) > count else next(blocks, None)
            for block, blocks in zip(current, each, strict=True)
        ]


def _some(block: Hindcast, starts: slice) -> Hindcast:
    var = None if block.var is None else block.var[starts]
    return Hindcast(block.starts[starts], block.mean[starts], var)
