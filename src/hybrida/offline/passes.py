"""The three passes over an ensemble on disk: by member, by chunk, and by member again.

NetCDF files are read and written whole, one at a time, so their compression and their own
chunks cost little. Plain scratch files turn the ensemble from members to chunks and back. Each
step leaves a file, and is skipped if that file is there.
"""

import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import netCDF4
import numpy as np
import torch

from hybrida.core.atomic import atomically
from hybrida.offline.chunks import Chunk, Observed, Scheme
from hybrida.offline.members import Member, opened
from hybrida.offline.model_state import Field
from hybrida.offline.operators import FieldOperator
from hybrida.offline.packing import overwrite


@dataclass
class Passes:
    """The `updated` fields of `members` in `chunks`, and `operators` for `count` observations."""

    members: list[Member]
    updated: list[Field]
    chunks: list[Chunk]
    operators: dict[Field, FieldOperator]
    count: int
    scratch: Path

    @cached_property
    def dtype(self) -> np.dtype:
        """That of the scratch files."""
        return np.result_type(*(field.dtype for field in self.updated))

    @cached_property
    def starts(self) -> list[int]:
        """The byte at which each chunk begins in a member's scratch file, and that file's size."""
        return np.cumsum([0, *(each.size * self.dtype.itemsize for each in self.chunks)]).tolist()

    def split(self, index: int) -> None:
        """Store one member chunk after chunk, and what it predicts of the observations."""
        if (done := self._file("before", index)).exists():
            return
        member = self.members[index]
        with opened(member.path) as dataset:
            fields = dict.fromkeys([*self.updated, *self.operators])
            tables = {field.name: field.read(dataset, member) for field in fields}
        with atomically(self._file("prior", index)) as draft, draft.open("wb") as file:
            for chunk in self.chunks:
                file.write(np.ascontiguousarray(chunk.take(tables), self.dtype).data)
        _store(self._predict(tables), done)

    def analyse(self, index: int, scheme: Scheme, observed: Observed, device: torch.device) -> None:
        """Store the analysis of one chunk, member after member."""
        if (done := self._file("analysis", index)).exists():
            return
        chunk, start = self.chunks[index], self.starts[index]
        paths = (self._file("prior", row) for row in range(len(self.members)))
        blocks = np.stack([np.fromfile(p, self.dtype, chunk.size, offset=start) for p in paths])
        _store(scheme.analyse(chunk, blocks, observed, device), done)

    def drop_priors(self) -> None:
        """Make room for the results, once every chunk is analysed."""
        shutil.rmtree(self.scratch / "prior", ignore_errors=True)

    def join(self, source: Path, target: Path) -> int:
        """Write a copy of `source` with its members' analyses. Returns how many were clipped."""
        rows = [row for row, member in enumerate(self.members) if member.path == source]
        if not (done := self._file("clipped", rows[0])).exists():
            with atomically(target) as draft:
                shutil.copyfile(source, draft)
                try:
                    with netCDF4.Dataset(draft.absolute(), "r+") as dataset:
                        clipped = sum(self._fill(dataset, row) for row in rows)
                except RuntimeError as error:  # how the library reports a full disk
                    raise OSError(f"Cannot write {target} ({error}). Is the disk full?") from None
            _store(np.array(clipped, np.int64), done)
        return int(np.fromfile(done, np.int64)[0])

    def predicted(self, when: str) -> np.ndarray:
        """The predictions (members, count) "before" or "after" the analysis; NaN if unused."""
        return np.stack([np.fromfile(self._file(when, row)) for row in range(len(self.members))])

    def _fill(self, dataset: netCDF4.Dataset, row: int) -> int:
        member, clipped = self.members[row], 0
        tables = {f.name: np.full(f.sea.shape, np.nan, self.dtype) for f in self.updated}
        for index, chunk in enumerate(self.chunks):
            path, start = self._file("analysis", index), row * chunk.size * self.dtype.itemsize
            chunk.put(np.fromfile(path, self.dtype, chunk.size, offset=start), tables)
        for field in self.updated:
            variable, values = dataset[field.name], field.as_stored(tables.pop(field.name))
            clipped += overwrite(variable, member.within(variable), values)
        written = {field.name: field.read(dataset, member) for field in self.operators}
        _store(self._predict(written), self._file("after", row))
        return clipped

    def _predict(self, tables: dict[str, np.ndarray]) -> np.ndarray:
        predicted = np.full(self.count, np.nan)
        for field, operator in self.operators.items():
            predicted[operator.which] = operator(tables[field.name])
        return predicted

    def _file(self, kind: str, index: int) -> Path:
        return self.scratch / kind / str(index)


def _store(array: np.ndarray, path: Path) -> None:
    with atomically(path) as draft, draft.open("wb") as file:
        file.write(np.ascontiguousarray(array).data)  # tofile would not say why a write failed
