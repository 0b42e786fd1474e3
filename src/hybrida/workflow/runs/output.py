"""How any job claims its output folder: one job at a time, and no work is lost unasked."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

import filelock

from hybrida.core.atomic import atomically
from hybrida.core.errors import InputError
from hybrida.workflow.runs import console

Progress = Literal["finished", "unfinished"] | None
"""How far the work in a folder has come; None if there is none worth keeping."""


def fresh(path: Path) -> Path:
    """Create and return `path`, or if another job was first, path_2, path_3 and so on."""
    path.parent.mkdir(parents=True, exist_ok=True)
    candidate, count = path, 1
    while True:
        try:
            candidate.mkdir()
        except FileExistsError:
            count += 1
            candidate = path.with_name(f"{path.name}_{count}")
        else:
            return candidate


class OutputFolder:
    """The folder `path`. A subclass says what it holds, and how new work begins in it."""

    path: Path

    def progress(self) -> Progress:
        """The earlier work that is here. Files that are not this job's to replace are an error."""
        raise NotImplementedError

    def differences(self) -> list[str]:
        """What the earlier work was given that this job is not. With none, this job takes over."""
        raise NotImplementedError

    def begin(self) -> None:
        """Make way for new work."""
        raise NotImplementedError

    @contextmanager
    def claimed(self, resume: bool, overwrite: bool) -> Iterator[Progress]:
        """Hold the folder for the block, and give the progress from which this job carries on."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file. Give a folder.")
        with self._locked():
            yield self._settle(resume, overwrite)

    def _settle(self, resume: bool, overwrite: bool) -> Progress:
        found, shown = self.progress(), console.short(self.path)
        if found and resume and not (changed := self.differences()):
            return found
        if found and resume and not overwrite:
            raise InputError(
                f"{shown} began with other inputs or settings: {', '.join(changed[:4])}. Resume "
                "with the command and the data that began it, or use overwrite=true or another out."
            )
        if found and not overwrite:
            held, other = ("a", "") if found == "finished" else ("an", "resume=true, ")
            raise InputError(
                f"{shown} holds {held} {found} run. Use {other}overwrite=true or another out."
            )
        self.begin()
        return None

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.path / ".lock").acquire(timeout=0)
        except filelock.Timeout:
            message = f"Another job is running in {self.path}. Wait for it, or give another out."
            raise BlockingIOError(message) from None
        with lock:
            try:
                yield
            finally:
                with suppress(OSError):  # Windows removes it on release instead
                    (self.path / ".lock").unlink()

    def write(self, name: str, content: str | bytes) -> None:
        """Write the file `name`, which appears whole or not at all."""
        with atomically(self.path / name) as draft:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)


def advise_resuming(error: BaseException, out: Path) -> None:
    """Tell the user, along with `error`, how to carry on in the folder `out`."""
    error.add_note(f"To carry on, repeat the command with resume=true out={console.short(out)}")
