"""Tracking a job in wandb. The run folder is the record; a failing tracker never stops a job."""

import functools
import json
import netrc
import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from hybrida.core.errors import check_choice
from hybrida.data.options import listed
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.findings import Findings
from hybrida.workflow.runs import console
from hybrida.workflow.runs.folder import RunFolder
from hybrida.workflow.runs.processes import environment

P = ParamSpec("P")

_POINTS = "wandb/curves.json"
_SYNONYMS = {"dryrun": "offline", "run": "online"}


def _tolerant(call: Callable[Concatenate[Any, P], None]) -> Callable[Concatenate[Any, P], None]:
    @functools.wraps(call)
    def guarded(self: "Tracker", /, *args: P.args, **kwargs: P.kwargs) -> None:
        if not self.working:
            return
        try:
            call(self, *args, **kwargs)
        except Exception as error:
            self.working = False
            console.note(f"wandb failed ({error}). The job carries on without it.")

    return guarded


def _logged_in() -> bool:
    """Whether wandb would find a key, where otherwise it would stop to ask for one."""
    if os.getenv("WANDB_API_KEY") or os.getenv("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    paths = [os.environ["NETRC"]] if os.getenv("NETRC") else ["~/.netrc", "~/_netrc"]
    for path in paths:
        with suppress(OSError, netrc.NetrcParseError):
            # `wandb login` stores its key under this login, for whichever server it was given.
            if any(
                login == "user" for login, *_ in netrc.netrc(Path(path).expanduser()).hosts.values()
            ):
                return True
    return False


class Tracker:
    """One wandb run, kept inside the job's folder. It is closed at the end of a `with` block."""

    def __init__(self, folder: RunFolder) -> None:
        spec, mode = folder.spec, _SYNONYMS.get(folder.spec.tracker.mode, folder.spec.tracker.mode)
        self.mode = check_choice("tracker.mode", mode, ("offline", "online", "disabled"))
        self._environment = ExitStack()
        self.working = self.mode != "disabled"
        self.run: Any = None
        self._curves: set[str] = set()
        self._folder, self._points = folder, self._read_points(folder)
        self._start(spec, folder)

    @staticmethod
    def _read_points(folder: RunFolder) -> dict[str, list[Any]]:
        path = folder.path / _POINTS
        return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}

    @_tolerant
    def _start(self, spec: Spec, folder: RunFolder) -> None:
        if self.mode == "online" and not _logged_in():
            self.mode = "offline"
            console.note(
                "wandb has no key, so this run is tracked offline. To track online, run "
                "`wandb login` or set WANDB_API_KEY."
            )
        offline = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
        staged = {"WANDB_DATA_DIR": str(folder.path.resolve() / "wandb" / "data")}
        self._environment.enter_context(
            environment(**staged, **offline if self.mode == "offline" else {})
        )
        import wandb

        resumed = "wandb_id" in folder.manifest
        # wandb cannot reopen an offline run, so the broken one is written again under its id.
        for broken in folder.path.glob("wandb/offline-run-*") if self.mode == "offline" else ():
            shutil.rmtree(broken, ignore_errors=True)
        # The jobs of one of Hydra's sweeps cannot share an id.
        wanted = not (folder.path.parent / "multirun.yaml").exists() and os.getenv("WANDB_RUN_ID")
        folder.note(wandb_id=folder.manifest.get("wandb_id", wanted or uuid.uuid4().hex[:12]))
        given, tags = vars(spec.tracker), [*map(str, listed(spec.tracker.tags))]
        if tags:  # wandb would add those of the environment
            os.environ.pop("WANDB_TAGS", None)
        self.run = wandb.init(
            id=folder.manifest["wandb_id"],
            resume="allow" if resumed and self.mode == "online" else None,
            mode=self.mode,  # type: ignore[arg-type]
            dir=folder.path,
            name=spec.tracker.name or os.getenv("WANDB_NAME") or f"{spec.name}-{spec.seed}",
            tags=tags or None,
            job_type=os.getenv("WANDB_JOB_TYPE") or folder.manifest["verb"],
            config=spec.tree(),
            reinit="create_new",
            settings=wandb.Settings(silent=True, console="off", login_timeout=1e-3),
            **{key: given[key] for key in ("project", "entity", "group")},
        )
        for point in self._points.values() if self.mode == "offline" else ():
            self._log(*point)

    @_tolerant
    def curve(self, name: str, step: int, values: Mapping[str, float]) -> None:
        """Add a point to the training curves of the model `name`. They stay out of the summary."""
        if (key := f"{name} {step}") not in self._points:  # a resumed job may repeat a check
            self._points[key] = [name, step, dict(values)]
            self._folder.write(_POINTS, json.dumps(self._points))
            self._log(name, step, values)

    def _log(self, name: str, step: int, values: Mapping[str, float]) -> None:
        prefix = f"curves/{name}/"
        if name not in self._curves:
            self._curves.add(name)
            self.run.define_metric(prefix + "step", summary="none", hidden=True)
            for key in values:
                self.run.define_metric(prefix + key, step_metric=prefix + "step", summary="none")
        self.run.log({prefix + key: value for key, value in {"step": step, **values}.items()})

    @_tolerant
    def results(self, findings: Findings) -> None:
        """Record the metrics, the table and the figures, and the files that `hd.load` needs."""
        import wandb

        folder, (header, *rows) = self._folder.path, findings.numbers()
        media: dict[str, Any] = {"comparison": wandb.Table(columns=header, data=rows)}
        media |= {f"figures/{p.stem}": wandb.Image(str(p)) for p in folder.glob("figures/*.png")}
        for pattern in ("figures/*", "comparison*"):
            self.run.define_metric(pattern, summary="none")
        self.run.log(media)
        self.run.summary.update(findings.metrics)
        if "layout" in self._folder.manifest:
            artifact = wandb.Artifact(f"model-{self.run.id}", type="model")
            for name in ("model.pt", "config.yaml", "run.json", "objects.pkl"):
                if (folder / name).exists():
                    artifact.add_file(str(folder / name), skip_cache=True)
            self.run.log_artifact(artifact)

    def __enter__(self) -> "Tracker":
        return self

    def __exit__(self, failure: object, *details: object) -> None:
        complete, self.working = self.working and not failure, self.run is not None
        with self._environment:
            self._finish(not complete)

    @_tolerant
    def _finish(self, failed: bool) -> None:
        import wandb

        folder, url = Path(self.run.dir).parent, self.mode == "online" and self.run.url
        self.run.finish(exit_code=int(failed))
        wandb.teardown()  # so that the next job of a sweep starts from its own spec
        if not failed:
            console.say(
                f"Tracked at {url}" if url else f"To upload: wandb sync {console.short(folder)}"
            )
