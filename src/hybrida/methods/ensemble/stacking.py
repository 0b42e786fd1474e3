"""The rows of a window as one long observation, so that one analysis can use them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybrida.core.covariance import Whitener
from hybrida.core.observation import Observation
from hybrida.core.system import StateSpace


@dataclass(frozen=True)
class Stacked(Observation):
    """Observations (..., rows m) made at `times`, with errors independent from row to row."""

    times: tuple[int, ...] = ()

    @classmethod
    def from_rows(cls, rows: Sequence[Observation]) -> "Stacked":
        """The `rows` side by side."""

        def whiten(differences: Tensor) -> Tensor:
            parts = differences.chunk(len(rows), dim=-1)
            return torch.cat([row.whiten(part) for row, part in zip(rows, parts, strict=True)], -1)

        return cls(
            values=torch.cat([row.values for row in rows], dim=-1),
            present=torch.cat([row.present for row in rows], dim=-1),
            whitener=Whitener(whiten, torch.stack([row.whitener.log_det for row in rows]).sum(0)),
            time=rows[-1].time,
            periods=None if rows[0].periods is None else rows[0].periods.tile(len(rows)),
            times=tuple(row.time for row in rows),
        )


def measure_rows(system: StateSpace, states: Sequence[Tensor], start: int) -> Tensor:
    """What `states`, each (..., n), show from row `start` on, side by side as (..., rows m)."""
    return torch.cat([system.measure(x, time) for time, x in enumerate(states, start)], dim=-1)


def at_last_row(values: Tensor, length: int) -> Tensor:
    """A series (..., length) that holds a window's `values` (...) last, and zeros before."""
    return torch.nn.functional.pad(values.unsqueeze(-1), (length - 1, 0))
