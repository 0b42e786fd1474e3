"""The run folder: what it holds, how it is written safely, and how it is read back."""

import json
import os
import pickle
import platform
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
import yaml

from hybrida.app.build import vet
from hybrida.app.settings import Settings
from hybrida.app.systems import Frame, make_system
from hybrida.core.errors import InputError
from hybrida.core.system import StateSpace

FORMAT = 1

_OURS = ("run.json", "config.yaml", "metrics.json", "report.html", "model.pt", "analysis.nc")
_OUR_OTHERS = ("forecast.nc", "figures", "checkpoints", "wandb")
_PACKAGES = ("hybrida", "torch", "numpy", "pytorch-lightning", "hydra-core", "wandb", "xarray")
_MAY_DIFFER = ("out", "resume", "overwrite", "trust", "tracker", "threads")


class RunFolder:
    """The folder of a job that is running. Every file in it appears whole or not at all."""

    def __init__(self, settings: Settings, verb: str, digest: str) -> None:
        """Claim the folder `out`, for observations with the hash `digest`."""
        self.path = Path(settings["out"])
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file. Give a folder.")
        if settings["run"] and self.path.resolve() == Path(settings["run"]).resolve():
            raise InputError("out is the trained run's own folder. Give another.")
        self.manifest: dict[str, Any] = {
            "format": FORMAT,
            "verb": verb,
            "finished": False,
            "seed": settings["seed"],
            "data_sha256": digest,
            "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        }
        if settings["resume"] and (self.path / "run.json").exists():
            self._take_over(settings)
            return
        self._clear(settings["overwrite"])
        self.write("config.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        self.note()

    def _take_over(self, settings: Settings) -> None:
        manifest, stored = _read_description(self.path)
        changed = [k for k in stored if k not in _MAY_DIFFER and stored[k] != settings.get(k)]
        changed += [k for k in ("verb", "data_sha256") if manifest[k] != self.manifest[k]]
        if changed:
            raise InputError(
                f"{self.path} began with another {' and '.join(changed)}. Resume with the command "
                "and the data that began it, or give another out."
            )
        self.manifest = manifest

    def _clear(self, overwrite: bool) -> None:
        present = [self.path / n for n in (*_OURS, *_OUR_OTHERS) if (self.path / n).exists()]
        if not present:
            return
        if not (self.path / "run.json").exists():
            raise InputError(f"{present[0]} is in the way, and is not a run's. Give another out.")
        finished = _read_description(self.path)[0]["finished"]
        if not overwrite and (finished or (self.path / "checkpoints").exists()):
            held, other = ("a finished", "") if finished else ("an unfinished", "resume=true, ")
            raise InputError(
                f"{self.path} holds {held} run. Use {other}overwrite=true or another out."
            )
        # The manifest goes last: without it, what is left would pass for a stranger's files.
        self.note()
        for path in present[1:]:
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    def note(self, **facts: Any) -> None:
        """Add `facts` to the manifest, run.json."""
        self.manifest |= facts
        self.write("run.json", json.dumps(self.manifest, indent=2))

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A draft, which takes the place of `name` if the block ends without an error."""
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.part")
        try:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def write(self, name: str, content: str | bytes) -> None:
        """Write the file `name`."""
        with self.writing(name) as draft:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)

    def checkpoint(self, name: str) -> Path:
        """Where the training of the model `name` keeps its checkpoint."""
        return self.path / "checkpoints" / (re.sub(r"\W", "_", name) + ".ckpt")

    def save_model(
        self, system: StateSpace, frame: Frame, tuning: dict[str, Any], layout: dict[str, Any]
    ) -> None:
        """Store a trained `system`, as tensors and plain values only."""
        weights = {name: value.cpu() for name, value in system.state_dict().items()}
        with self.writing("model.pt") as draft, draft.open("wb") as file:
            torch.save({"weights": weights, "frame": vars(frame)}, file)
        self.note(tuning=tuning, layout=layout)


@dataclass(frozen=True)
class StoredRun:
    """A trained run. Its `settings` hold the tuned values, and `layout` describes its data."""

    settings: Settings
    system: StateSpace
    frame: Frame
    layout: dict[str, Any]


def open_run(path: str | Path, trust: bool = False) -> StoredRun:
    """Read the trained run in the folder `path`."""
    path = Path(path).expanduser()
    manifest, settings = _read_description(path)
    if "layout" not in manifest or not (path / "model.pt").exists():
        hint = "Train one first" if manifest["finished"] else "Finish it with resume=true"
        raise InputError(f"{path} holds no trained model. {hint}.")
    settings["tuning"] = manifest["tuning"]
    if not trust:
        used = ("surrogate", "system", "method", "tuning", "model", "twin")
        vet([settings[key] for key in used], path / "config.yaml")
    try:
        stored = torch.load(path / "model.pt", map_location="cpu", weights_only=True)
        frame = Frame(**stored["frame"])
        with torch.random.fork_rng([]):  # a network draws its first weights
            system = make_system(settings, frame)
        system.load_state_dict(stored["weights"])
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, TypeError) as error:
        raise InputError(
            f"{path / 'model.pt'} is damaged, holds more than weights, or does not fit config.yaml "
            f"({type(error).__name__}). Copy the run again."
        ) from error
    return StoredRun(settings, system.requires_grad_(False), frame, manifest["layout"])


def _read_description(path: Path) -> tuple[dict[str, Any], Settings]:
    if not (path / "run.json").is_file():
        raise InputError(f"{path} is not a run folder: it has no run.json. Give the out= of a run.")
    try:
        manifest = json.loads((path / "run.json").read_text(encoding="utf-8"))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{path} has format {manifest['format']}, and this hybrida reads up to {FORMAT}. "
                "Upgrade hybrida."
            )
        config = path / "config.yaml"
        settings = yaml.safe_load(config.read_text(encoding="utf-8")) if config.exists() else {}
    except (json.JSONDecodeError, UnicodeError, yaml.YAMLError, KeyError, TypeError) as error:
        raise InputError(f"The description of the run in {path} is damaged: {error}") from None
    return manifest, settings
