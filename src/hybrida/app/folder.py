"""The run folder: what it holds, how it is written safely, and how it is read back."""

import hashlib
import json
import os
import platform
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from hybrida.app import fields
from hybrida.app.build import vet
from hybrida.app.claims import lock
from hybrida.app.launch import defaults
from hybrida.app.settings import Settings
from hybrida.app.systems import Frame, make_system
from hybrida.core.atomic import atomically, load, save
from hybrida.core.errors import InputError
from hybrida.core.system import StateSpace
from hybrida.data import Record

FORMAT = 1

_OURS = (
    *("run.json", "config.yaml", "metrics.json", "report.html", "model.pt", "rejected.csv"),
    *("analysis.nc", "analysis_state.nc", "forecast.nc", "forecast_state.nc"),
    *("figures", "checkpoints", "wandb"),
)
_PACKAGES = ("hybrida", "torch", "numpy", "pytorch-lightning", "hydra-core", "wandb", "xarray")
# Files may move, since their hashes are compared.
_MAY_DIFFER = (
    *("out", "resume", "overwrite", "trust", "tracker", "threads", "compile"),
    *("run", "data.path"),
)
_IDENTITY = {"verb": "verb", "data_sha256": "data", "model_sha256": "trained run"}


class RunFolder:
    """The folder of a job that is running. Every file in it appears whole or not at all.

    Use it in a `with` block, during which no other job can have it.
    """

    def __init__(
        self, settings: Settings, verb: str, digest: str, overrides: Sequence[str] = ()
    ) -> None:
        """Claim the folder `out`, for observations with the hash `digest`."""
        self.path, run = Path(settings["out"]), settings["run"]
        self.blocks = self.path / "checkpoints" / "blocks"
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file. Give a folder.")
        run = None if run is None else Path(str(run)).expanduser()
        if run and self.path.resolve() == run.resolve():
            raise InputError("out is the trained run's own folder. Give another.")
        self.manifest: dict[str, Any] = {
            "format": FORMAT,
            "verb": verb,
            "finished": False,
            "seed": settings["seed"],
            "overrides": list(overrides),
            "data_sha256": digest,
            "model_sha256": run and hashlib.sha256((run / "model.pt").read_bytes()).hexdigest(),
            "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        }
        self._lock = lock(self.path)
        try:
            if settings["resume"] and all((self.path / name).exists() for name in _OURS[:2]):
                self._take_over(settings)
            else:
                self._clear(settings["overwrite"])
                self.note()  # first, so that whatever follows is known to be a run's
                text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
                self.write("config.yaml", text)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> "RunFolder":
        return self

    def __exit__(self, *error: object) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def _take_over(self, settings: Settings) -> None:
        manifest, stored = _read_description(self.path)
        changed = _differences(stored, settings)
        changed += [what for k, what in _IDENTITY.items() if manifest.get(k) != self.manifest[k]]
        if changed:
            raise InputError(
                f"{self.path} began with another {' and '.join(changed[:4])}. Resume with the "
                "command and the data that began it, or give another out."
            )
        self.manifest = {key: value for key, value in manifest.items() if key != "error"}

    def _clear(self, overwrite: bool) -> None:
        present = [self.path / name for name in _OURS if (self.path / name).exists()]
        if (self.path / "multirun.yaml").exists():
            raise InputError(f"{self.path} holds a sweep. Give another out.")
        if not present:
            return
        if not (self.path / "run.json").exists():
            raise InputError(f"{present[0]} is in the way, and is not a run's. Give another out.")
        finished = _read_description(self.path)[0]["finished"]
        if not overwrite and (finished or any(self.path.glob("checkpoints/**/[!.]*.*pt"))):
            held, other = ("a finished", "") if finished else ("an unfinished", "resume=true, ")
            raise InputError(
                f"{self.path} holds {held} run. Use {other}overwrite=true or another out."
            )
        # The config goes first, so that what a kill leaves here can never be resumed. The manifest
        # stays: without it, the rest would pass for a stranger's files.
        (self.path / "config.yaml").unlink(missing_ok=True)
        self.note()
        for path in present[1:]:
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def finish(self) -> None:
        """Mark the run as finished, and drop the blocks that its files were made from."""
        self.note(finished=True)
        shutil.rmtree(self.blocks, ignore_errors=True)

    def note(self, **facts: Any) -> None:
        """Add `facts` to the manifest, run.json."""
        self.manifest |= facts
        self.write("run.json", json.dumps(self.manifest, indent=2))

    def write(self, name: str, content: str | bytes) -> None:
        """Write the file `name`."""
        with atomically(self.path / name) as draft:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)

    def checkpoint(self, name: str) -> Path:
        """Where the training of the model `name` keeps its checkpoint."""
        return self.path / "checkpoints" / (re.sub(r"\W", "_", name) + ".ckpt")

    def save_model(
        self, system: StateSpace, frame: Frame, tuning: dict[str, Any], layout: dict[str, Any]
    ) -> None:
        """Store a trained `system`, as tensors and plain values only."""
        weights = {name: value.cpu() for name, value in system.state_dict().items()}
        save({"weights": weights, "frame": vars(frame)}, self.path / "model.pt")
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
    if "layout" not in manifest or not all(
        (path / n).exists() for n in ("model.pt", "config.yaml")
    ):
        hint = "Train one first" if manifest["finished"] else "Finish it with resume=true"
        raise InputError(f"{path} holds no trained model. {hint}.")
    settings["tuning"] = manifest["tuning"]
    if not trust:
        vet([settings.get(key) for key in ("surrogate", "system")], path / "config.yaml")
        vet([settings.get(key) for key in ("model", "tuning", "twin")], path / "config.yaml", False)
    settings = _with_defaults(settings, defaults())
    try:
        stored = _weights(path / "model.pt")
        frame = Frame(**stored["frame"])
        with torch.random.fork_rng([]):  # a network draws its first weights
            system = make_system(settings, frame)
        system.load_state_dict(stored["weights"])
    except (RuntimeError, KeyError, TypeError, IndexError) as error:
        raise InputError(
            f"{path / 'model.pt'} does not fit config.yaml ({type(error).__name__}). "
            "Copy the run again."
        ) from error
    system.match_record = partial(_match_record, manifest["layout"])
    return StoredRun(settings, system.requires_grad_(False).eval(), frame, manifest["layout"])


def _weights(path: Path) -> Any:
    try:
        return load(path)
    except InputError as error:
        message = f"{path} is damaged, or holds more than weights. Copy the run again."
        raise InputError(message) from error.__cause__


def _match_record(
    layout: dict[str, Any], system: StateSpace, record: Record, start: int
) -> tuple[Record, Tensor]:
    """Match labelled observations, which begin at row `start`, to a loaded `system`."""
    record = record.conform(layout)
    axis = record.time_axis
    origin = replace(axis, stamps=axis.at(np.array([-start]))) if start else None
    fields.dated(system, record.onto(origin, np.arange(0)) if origin else record)
    return record, fields.on_sea(system, torch.tensor(record.values))


def _with_defaults(stored: Settings, usual: Settings) -> Settings:
    """`stored`, with the `usual` value of each key that was added after it was written."""
    usual = {key: value for key, value in usual.items() if key not in ("defaults", "hydra")}
    sections = [key for key, value in usual.items() if isinstance(value, dict)]
    return usual | stored | {key: usual[key] | stored.get(key, {}) for key in sections}


def _differences(stored: Any, settings: Any, key: str = "") -> list[str]:
    """The dotted keys of `stored` that matter, and have another value in `settings`."""
    if key in _MAY_DIFFER or stored == settings:
        return []
    if not (isinstance(stored, dict) and isinstance(settings, dict)):
        return [key]
    # A key that only a section of `settings` has came with an upgrade; elsewhere the user added it.
    names = stored if not key or isinstance(defaults().get(key), dict) else stored | settings
    dot = "." * bool(key)
    return [
        d for k in names for d in _differences(stored.get(k), settings.get(k), f"{key}{dot}{k}")
    ]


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
        if not isinstance(settings, dict) or not isinstance(manifest["finished"], bool):
            raise TypeError("it is empty or incomplete")
    except (json.JSONDecodeError, UnicodeError, yaml.YAMLError, KeyError, TypeError) as error:
        raise InputError(f"The description of the run in {path} is damaged: {error}") from None
    return manifest, settings
