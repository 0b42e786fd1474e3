"""What the steps of a job share: where to keep their work, and whom to tell of it."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from hybrida.numerics.random import restore_streams, save_streams
from hybrida.workflow.runs.folder import RunFolder
from hybrida.workflow.runs.processes import Processes


@dataclass(frozen=True)
class Job:
    """A running job. Without a `folder` it writes nothing.

    Attributes:
        on_check: Gets a model's name, the step and the losses, at each check of its training.
    """

    folder: RunFolder | None
    processes: Processes
    on_check: Callable[[str, int, Mapping[str, float]], object]

    def checkpoint(self, name: str) -> Path | None:
        """Where the training of the model `name` keeps its checkpoint."""
        return self._within(re.sub(r"\W", "_", name) + ".ckpt")

    def blocks(self, name: str) -> Path | None:
        """Where the series `name` keeps its blocks."""
        return self._within(f"blocks/{name}")

    def _within(self, name: str) -> Path | None:
        return self.folder.path.resolve() / "checkpoints" / name if self.folder else None


@contextmanager
def reproducible(seed: int, device: str = "cpu") -> Iterator[None]:
    """Seed the global streams, which a model may draw from. Afterwards torch is as it was."""
    streams, threads = save_streams(torch.device(device)), torch.get_num_threads()
    torch.manual_seed(seed)
    np.random.seed(seed % 2**32)
    try:
        yield
    finally:
        restore_streams(streams, torch.device(device))
        torch.set_num_threads(threads)
