"""The output folder of an update. Results appear in it only when all of them are whole."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from hybrida.core.errors import InputError
from hybrida.workflow.runs import console
from hybrida.workflow.runs.output import OutputFolder, Progress

REPORTS = ("config.yaml", "innovations.csv", "metrics.json")
MANIFEST, FORMAT, SCRATCH = "update.json", 1, ".unfinished"


class UpdateFolder(OutputFolder):
    """The folder `path`, which is to get the members' files `names` from `inputs`.

    The update has these `settings`, and needs `room` bytes while it works.
    """

    def __init__(
        self, path: Path, names: list[Path], inputs: list[Path], settings: dict[str, Any], room: int
    ) -> None:
        self.path, self.names, self.inputs = path, names, inputs
        self._settings, self._room = settings, room
        self.digest = self.current_digest()

    @property
    def scratch(self) -> Path:
        """Where the work in progress is kept. A file in it is whole, or has a draft's name."""
        return self.path / SCRATCH

    def ready(self, name: Path | str) -> Path:
        """Where the result `name` waits for the others."""
        return self.scratch / "ready" / name

    def current_digest(self) -> str:
        """What tells one update from another: its settings, and the state of its inputs."""
        stamps = [(str(p.resolve()), p.stat().st_size, p.stat().st_mtime_ns) for p in self.inputs]
        return hashlib.sha256(json.dumps([FORMAT, self._settings, stamps]).encode()).hexdigest()

    def progress(self) -> Progress:
        scratch = self.scratch.resolve()
        doomed = [path for path in self.inputs if path.resolve().is_relative_to(scratch)]
        if doomed := doomed or [path for path in self._targets() if self._is_input(path)]:
            raise InputError(
                f"The update would replace {doomed[0]}, one of its inputs. Give another out."
            )
        if (self.path / "run.json").exists():
            raise InputError(f"{self.path} holds the run of another verb. Give another out.")
        if folders := [path for path in self._targets() if path.is_dir()]:
            raise InputError(f"The folder {folders[0]} is in a result's way. Give another out.")
        if (self.scratch / "digest").exists():
            return "unfinished"
        return "finished" if any(path.exists() for path in self._targets()) else None

    def differences(self) -> list[str]:
        mark = self.scratch / "digest"
        earlier = mark.read_text() if mark.exists() else _manifest(self.path).get("digest")
        return [] if earlier == self.digest else ["a file or a key"]

    def begin(self) -> None:
        self.discard()
        if (free := shutil.disk_usage(self.path).free) < self._room:
            raise InputError(
                f"The update needs {self._room / 1e9:.3g} GB in {console.short(self.path)}, and "
                f"{free / 1e9:.3g} GB are free. Free some space, or give another out."
            )
        self.write(f"{SCRATCH}/digest", self.digest)

    def commit(self) -> None:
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
        manifest = {"format": FORMAT, "digest": self.digest, "members": list(map(str, self.names))}
        self.write(MANIFEST, json.dumps(manifest, indent=2))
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
