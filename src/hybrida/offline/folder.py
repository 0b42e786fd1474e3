"""The output folder of an update. Results appear in it only when all of them are whole."""

import hashlib
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrida.app import console
from hybrida.core.atomic import atomically
from hybrida.core.errors import InputError

REPORTS = ("config.yaml", "innovations.csv", "metrics.json")
MANIFEST, FORMAT = "update.json", 1


@dataclass(frozen=True)
class UpdateFolder:
    """The folder `path`, which is to get the members' files `names` from `inputs`."""

    path: Path
    names: list[Path]
    inputs: list[Path]

    @property
    def scratch(self) -> Path:
        """Where the work in progress is kept. A file in it is whole, or has a draft's name."""
        return self.path / ".unfinished"

    def ready(self, name: Path | str) -> Path:
        """Where the result `name` waits for the others."""
        return self.scratch / "ready" / name

    def digest(self, settings: dict[str, Any]) -> str:
        """What tells one update from another: its `settings`, and the state of its inputs."""
        stamps = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in self.inputs]
        return hashlib.sha256(json.dumps([FORMAT, settings, stamps]).encode()).hexdigest()

    def protect_inputs(self) -> None:
        """Refuse a folder in which any result would take the place of an input."""
        scratch = self.scratch.resolve()
        doomed = [path for path in self.inputs if path.resolve().is_relative_to(scratch)]
        if doomed := doomed or [path for path in self._targets() if self._is_input(path)]:
            raise InputError(
                f"The update would replace {doomed[0]}, one of its inputs. Give another out."
            )
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file. Give a folder.")
        if (self.path / "run.json").exists():
            raise InputError(f"{self.path} holds the run of another verb. Give another out.")
        if folders := [path for path in self._targets() if path.is_dir()]:
            raise InputError(f"The folder {folders[0]} is in a result's way. Give another out.")

    def claim(self, digest: str, resume: bool, overwrite: bool, room: int) -> str:
        """Whether the update is "new", "resumed" or "finished". A new one needs `room` bytes."""
        mark, shown = self.scratch / "digest", console.short(self.path)
        begun = mark.read_text() if mark.exists() else None
        if resume and (earlier := begun or _manifest(self.path).get("digest")):
            if earlier == digest:
                return "resumed" if begun else "finished"
            if not overwrite:
                raise InputError(
                    f"{shown} holds an update with other inputs or settings. Repeat that command, "
                    "or use overwrite=true or another out."
                )
        if begun and not overwrite:
            raise InputError(
                f"{shown} holds an unfinished update. Use resume=true or overwrite=true."
            )
        if not overwrite and (taken := [path for path in self._targets() if path.exists()]):
            raise InputError(f"{taken[0]} exists. Use overwrite=true or another out.")
        self.discard()
        if (free := shutil.disk_usage(self.path).free) < room:
            raise InputError(
                f"The update needs {room / 1e9:.3g} GB in {shown} while it works, and "
                f"{free / 1e9:.3g} GB are free. Free some space, or give another out."
            )
        with atomically(mark) as draft:
            draft.write_text(digest)
        return "new"

    def commit(self, digest: str) -> None:
        """Move the results into place. The manifest is away until all are there."""
        if (self.path / MANIFEST).exists():
            (self.path / MANIFEST).replace(self.scratch / MANIFEST)
        # Members of the update that this one overwrites must not pass for its own.
        for name in set(map(Path, _manifest(self.scratch).get("members", []))) - set(self.names):
            stale = self.path / name
            if stale.resolve().is_relative_to(self.path.resolve()) and not self._is_input(stale):
                stale.unlink(missing_ok=True)
        for name in (*self.names, *map(Path, REPORTS)):
            if self.ready(name).exists():
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                self.ready(name).replace(self.path / name)
        manifest = {"format": FORMAT, "digest": digest, "members": list(map(str, self.names))}
        with atomically(self.path / MANIFEST) as draft:
            draft.write_text(json.dumps(manifest, indent=2))
        self.discard()

    def discard(self) -> None:
        """Remove the work in progress: its mark first, so that no part of it is ever resumed."""
        (self.scratch / "digest").unlink(missing_ok=True)
        if self.scratch.exists():
            shutil.rmtree(self.scratch)

    def _targets(self) -> list[Path]:
        return [self.path / name for name in (*self.names, *map(Path, (*REPORTS, MANIFEST)))]

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(each) for each in self.inputs)


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
    except (OSError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) else {}
