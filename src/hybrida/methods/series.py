"""Gathering what a filter reports of each row into series."""

import torch
from torch import Tensor

from hybrida.numerics.samples import moments

Series = dict[str, Tensor]
"""Values named after the fields of `Estimate`. Other names end up in `Estimate.extras`."""

_BLOCK = 2**15
"""The numbers summarised at a time: enough to hide Python's overhead, few enough for the cache."""


def summarise(series: Series) -> Series:
    """Replace each `<name>members` (..., members, k) by `<name>mean` and `<name>var` (..., k)."""
    result = {}
    for key, values in series.items():
        if key.endswith("members"):
            name = key.removesuffix("members")
            result[f"{name}mean"], result[f"{name}var"] = moments(values)
        else:
            result[key] = values
    return result


class RowStack:
    """Stacks rows along `axis`. Small ensembles are summarised many rows at a time."""

    def __init__(self, axis: int) -> None:
        self.axis = axis
        self._waiting: list[Series] = []
        self._blocks: list[Series] = []
        self._size = 0

    def append(self, row: Series) -> None:
        """Add the next row."""
        if self._waiting and row.keys() != self._waiting[0].keys():
            self._flush()
        if not self._waiting:
            self._size = max(values.numel() for values in row.values())
        self._waiting.append(row)
        if self._size * len(self._waiting) >= _BLOCK:
            self._flush()

    def extend(self, block: Series) -> None:
        """Add rows that are already stacked and summarised."""
        self._flush()
        self._blocks.append(block)

    def series(self) -> Series:
        """All the rows, as (..., T, ...)."""
        self._flush()
        first, *others = self._blocks
        if not others:
            return first
        # Each piece is let go once it is copied, so a long record is never held twice.
        blocks, self._blocks = self._blocks, []
        return {key: torch.cat([each.pop(key) for each in blocks], self.axis) for key in [*first]}

    def _flush(self) -> None:
        rows, self._waiting = self._waiting, []
        if len(rows) == 1:  # not stacked first: that would copy a large ensemble
            self._blocks.append({k: v.unsqueeze(self.axis) for k, v in summarise(rows[0]).items()})
        elif rows:
            stacked = {key: torch.stack([row[key] for row in rows], self.axis) for key in rows[0]}
            self._blocks.append(summarise(stacked))
