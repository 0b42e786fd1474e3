"""The run folder: its manifest and config, and when a job may carry on in it."""

import json
import platform
import shutil
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from hybrida.core.errors import InputError
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.runs.output import OutputFolder, Progress

FORMAT = 2

_OURS = (
    *("run.json", "config.yaml", "metrics.json", "report.html", "model.pt", "objects.pkl"),
    *("analysis.nc", "analysis_state.nc", "forecast.nc", "forecast_state.nc", "rejected.csv"),
    *("hindcast.nc", "skill.csv", "figures", "checkpoints", "wandb"),
)
_PACKAGES = ("hybrida", "torch", "numpy", "pytorch-lightning", "hydra-core", "wandb", "xarray")
# Files may move, since their hashes are compared.
_MAY_DIFFER = (
    *("out", "resume", "overwrite", "trust", "tracker", "threads", "compile"),
    *("run", "data.path", "data.inputs_path"),
)
_IDENTITY = {"verb": "verb", "data_sha256": "data", "model_sha256": "trained run"}


class RunFolder(OutputFolder):
    """The folder `spec.out` of a job, whose observations and trained model have these hashes."""

    def __init__(
        self, spec: Spec, verb: str, data: str, model: str | None, overrides: Sequence[str] = ()
    ) -> None:
        self.path, self.spec = Path(str(spec.out)).expanduser(), spec
        if spec.run and self.path.resolve() == Path(spec.run).expanduser().resolve():
            raise InputError("out is the trained run's own folder. Give another.")
        self.manifest: dict[str, Any] = {
            "format": FORMAT,
            "verb": verb,
            "finished": False,
            "seed": spec.seed,
            "overrides": list(overrides),
            "data_sha256": data,
            "model_sha256": model,
            "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        }

    def progress(self) -> Progress:
        if (self.path / "multirun.yaml").exists():
            raise InputError(f"{self.path} holds a sweep. Give another out.")
        if not (present := self._present()):
            return None
        if not (self.path / "run.json").exists():
            raise InputError(f"{present[0]} is in the way, and is not a run's. Give another out.")
        if read_description(self.path)[0]["finished"]:
            return "finished"
        return "unfinished" if any(self.path.glob("checkpoints/**/[!.]*.*pt")) else None

    def differences(self) -> list[str]:
        manifest, stored = read_description(self.path)
        changed = _differences(stored.tree(), self.spec.tree())
        changed += [what for k, what in _IDENTITY.items() if manifest.get(k) != self.manifest[k]]
        if not changed:
            self.manifest = {key: value for key, value in manifest.items() if key != "error"}
        return changed

    def begin(self) -> None:
        # The config goes first, so that what a kill leaves here can never be resumed. The manifest
        # stays: without it, the rest would pass for a stranger's files.
        (self.path / "config.yaml").unlink(missing_ok=True)
        self.note()
        for path in self._present()[1:]:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        tree = self.spec.tree()
        self.write("config.yaml", yaml.safe_dump(tree, sort_keys=False, allow_unicode=True))

    def _present(self) -> list[Path]:
        return [self.path / name for name in _OURS if (self.path / name).exists()]

    def finish(self) -> None:
        """Mark the run as finished, and drop the blocks that its files were made from."""
        self.note(finished=True)
        shutil.rmtree(self.path / "checkpoints" / "blocks", ignore_errors=True)

    def note(self, **facts: Any) -> None:
        """Add `facts` to the manifest, run.json."""
        self.manifest |= facts
        self.write("run.json", json.dumps(self.manifest, indent=2))


def _differences(stored: Any, now: Any, key: str = "") -> list[str]:
    """The dotted keys that matter, and differ between two trees."""
    if key in _MAY_DIFFER or stored == now:
        return []
    if not (isinstance(stored, dict) and isinstance(now, dict)):
        return [key]
    dot = "." * bool(key)
    return [
        d for k in stored | now for d in _differences(stored.get(k), now.get(k), f"{key}{dot}{k}")
    ]


def read_description(path: Path) -> tuple[dict[str, Any], Spec]:
    """The manifest and the spec of the run in the folder `path`."""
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
        tree = yaml.safe_load(config.read_text(encoding="utf-8")) if config.exists() else {}
        if not isinstance(tree, dict) or not isinstance(manifest["finished"], bool):
            raise TypeError("it is empty or incomplete")
    except (json.JSONDecodeError, UnicodeError, yaml.YAMLError, KeyError, TypeError) as error:
        raise InputError(f"The description of the run in {path} is damaged: {error}") from None
    if manifest["format"] == 1 and manifest.get("verb") != "forecast":
        tree["horizon"] = None  # it was always stored, and only forecast read it
    return manifest, Spec.of(tree)
