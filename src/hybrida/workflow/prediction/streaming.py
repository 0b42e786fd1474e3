"""Assimilating a long record block by block, in bounded memory, with a checkpoint after each.

The result is that of one call on the whole record, for smoothers and windows too.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hybrida.core.atomic import load, save
from hybrida.core.capacity import memory
from hybrida.core.errors import check_count
from hybrida.core.estimate import Estimate, State
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.methods.ensemble import EnKS, EnsembleFilter, SerialEnKF
from hybrida.methods.filter import Filter
from hybrida.methods.footprint import footprint
from hybrida.methods.kalman import KalmanSmoother
from hybrida.methods.kalman.blocks import BackwardPass
from hybrida.methods.method import Method
from hybrida.methods.windowed import Windowed
from hybrida.numerics.random import restore_streams, save_streams

Part = dict[str, Tensor]
"""What is kept of a block: series (rows, ...)."""

_REVISE_NOTHING = (Filter.finish, EnsembleFilter.finish, SerialEnKF.finish)
_MOST_ROWS = 1000
_NUMBERS_IN_A_BLOCK = 2**25


def plan(method: Method, n: int, m: int, rows: int, asked: int | None = None) -> tuple[int, int]:
    """The rows in a block, and how many later rows its estimates depend on."""
    per_row = footprint(method, n, m, rows).per_row
    size, stride, ahead = min(_MOST_ROWS, _NUMBERS_IN_A_BLOCK // per_row), 1, 0
    for part in method.modules():
        if isinstance(part, Windowed):
            stride = part.shift
            ahead = math.ceil((part.window - stride) / stride) * stride
        elif isinstance(part, EnKS):
            ahead = rows if part.lag is None else part.lag
        elif isinstance(part, KalmanSmoother):  # each block also leaves a covariance on disk
            size = max(size, min(math.isqrt(rows), int(memory() / 32 / per_row)))
        elif isinstance(part, Filter) and type(part).finish not in _REVISE_NOTHING:
            ahead = rows  # any other smoother must see the whole record
    size = max(size, ahead, 1) if asked is None else check_count("data.block", asked)
    return math.ceil(size / stride) * stride, ahead


@dataclass
class Stream:
    """One pass of `method` over `rows` rows, whose progress and results are kept in `folder`.

    Attributes:
        observations: Gives the rows (k, m) of a slice.
        condense: Makes the part to keep from an estimate and the slice that it begins with.
        folder: None keeps them in memory.
        asked: The rows in a block; by default as many as fit a few hundred megabytes.
    """

    method: Method
    system: StateSpace
    observations: Callable[[slice], Rows]
    rows: int
    condense: Callable[[Estimate, slice], Part]
    folder: Path | None
    generator: torch.Generator
    asked: int | None = None
    _memory: dict[str, Any] = field(default_factory=dict)

    @torch.no_grad()
    def run(self, state: State, progress: Callable[[int], object]) -> State:
        """Carry on from the checkpoint, or else from `state`. Returns the state at the end."""
        first = self.observations(slice(0, 1)).y
        size, ahead = plan(self.method, self.system.n, first.shape[-1], self.rows, self.asked)
        smoother = next((m for m in self.method.modules() if isinstance(m, KalmanSmoother)), None)
        fresh = {"size": size, "done": 0, "unsmoothed": None}
        begun = self.folder is not None and (self.folder / "position.pt").exists()
        at: dict[str, Any] = self._load("position") if begun else fresh
        starts = range(0, max(self.rows - ahead, 1), at["size"])
        self.blocks = [slice(a, b) for a, b in zip(starts, [*starts[1:], self.rows], strict=True)]
        backward = BackwardPass(smoother) if smoother and len(starts) > 1 else None
        if at["done"]:
            state = self._restore(at, first.device)
            progress(self.blocks[at["done"] - 1].stop)
        for index, block in list(enumerate(self.blocks))[at["done"] :]:
            before = self._snapshot(state)
            estimate = self._call(block, state, progress)
            at |= self._snapshot(estimate.state) | {"done": index + 1}
            if backward is not None:
                self._save(f"start{index}", before)
            else:
                if ahead and block.stop < self.rows:  # again, with the rows that revise these
                    longer = slice(block.start, block.stop + ahead)
                    estimate = self._call(longer, self._restore(before, first.device))
                self._keep(index, estimate)
            self._save("position", at)
            state = self._restore(at, first.device)
        if backward is not None:
            self._smooth(backward, at, first.device)
        return self._restore(at, first.device)

    def _smooth(self, backward: BackwardPass, at: dict, device: Any) -> None:
        count, later = at["unsmoothed"] or (len(self.blocks), {})
        backward.later = {name: value.to(device) for name, value in later.items()}
        for index in reversed(range(count)):
            state = self._restore(self._load(f"start{index}"), device)
            self._keep(index, self._call(self.blocks[index], state))
            self._save("position", at | {"unsmoothed": (index, backward.later)})
        del backward.smoother.finish

    def parts(self) -> Iterator[tuple[slice, Part]]:
        """After `run`, each block's rows and what was kept of it, read one at a time."""
        for index, block in enumerate(self.blocks):
            yield block, self._load(f"part{index}")

    def _call(self, block: slice, state: State, progress: Any = None) -> Estimate:
        y = self.observations(block)
        return self.method(self.system, y, state=state, generator=self.generator, progress=progress)

    def _keep(self, index: int, estimate: Estimate) -> None:
        block = self.blocks[index]
        part, rows = self.condense(estimate, block), block.stop - block.start
        self._save(f"part{index}", {k: v[:rows].cpu().clone() for k, v in part.items()})

    def _save(self, name: str, value: Any) -> None:
        if self.folder is None:
            self._memory[name] = value
        else:
            save(value, self.folder / f"{name}.pt")

    def _load(self, name: str) -> Any:
        return self._memory[name] if self.folder is None else load(self.folder / f"{name}.pt")

    def _snapshot(self, state: State) -> dict[str, Any]:
        belief = vars(state.map(lambda value: value.cpu().contiguous().clone()))
        streams = save_streams(self.generator.device)
        return {"state": belief, "generator": self.generator.get_state(), "random": streams}

    def _restore(self, snapshot: dict[str, Any], device: torch.device) -> State:
        self.generator.set_state(snapshot["generator"])
        restore_streams(snapshot["random"], device)
        return State(**snapshot["state"]).map(lambda value: value.to(device))
