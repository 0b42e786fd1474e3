"""A trained model as a run stores it, and the system that is rebuilt from that."""

import hashlib
import io
import pickle
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from hybrida.core.atomic import load
from hybrida.core.errors import InputError
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.data import Record, read
from hybrida.learning.error_bars import ErrorBars
from hybrida.learning.ladder.blueprint import Blueprint
from hybrida.learning.ladder.choice import Member
from hybrida.workflow import fields
from hybrida.workflow.config.build import TRUST, class_name, vet
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment, rows_of, taken_by
from hybrida.workflow.runs import console
from hybrida.workflow.runs.folder import RunFolder, read_description
from hybrida.workflow.seen import sample
from hybrida.workflow.summary import DataSummary
from hybrida.workflow.systems import covers_any_gap, make_system


@dataclass(frozen=True)
class StoredModel:
    """A run's model. `spec` holds the tuned values, and `layout` describes its data.

    `seen` is a sample of the training values, by which they are told from new ones. If the ladder
    chose the model, `members` holds the `rung`, `share`, `blueprint` and `weights` of each that is
    averaged, the best first.
    """

    spec: Spec
    summary: DataSummary
    weights: dict[str, Tensor]
    layout: dict[str, Any]
    error_bars: ErrorBars | None = None
    seen: Tensor | None = None
    sha256: str | None = None
    members: Sequence[dict[str, Any]] = ()

    @classmethod
    def of(
        cls, spec: Spec, experiment: Experiment, system: StateSpace, bars: ErrorBars | None = None
    ) -> "StoredModel":
        """What to keep of a `system` that was trained on `experiment`."""
        weights = experiment.storable(system, spec).state_dict()
        weights = {name: value.detach().cpu().clone() for name, value in weights.items()}
        seen = sample(experiment.record.rows(slice(experiment.train_rows or 1)))
        summary, layout = experiment.summary, experiment.layout()
        return cls(replace(spec, trust=True), summary, weights, layout, bars, seen)

    def with_members(self, members: Sequence[Member]) -> "StoredModel":
        """This model as the average of `members`."""
        stored = [
            {
                "rung": rung,
                "share": share,
                "blueprint": vars(own.blueprint),
                "weights": dict(own.system.state_dict()),
            }
            for rung, share, own in members
        ]
        return replace(self, weights={}, members=stored)

    def systems(self) -> list[tuple[float, StateSpace]]:
        """The share and a new copy of each system that is averaged."""
        if not self.members:
            return [(1.0, self.system())]
        return [(each["share"], self.system(index)) for index, each in enumerate(self.members)]

    def system(self, member: int = 0) -> StateSpace:
        """A new copy of the trained system: on the CPU, frozen, and in the data's units.

        Under `data.bounds`, a surrogate's state is in the working space of the record's transform.
        """
        with torch.random.fork_rng([]):  # a network draws its first weights
            if self.members:
                system = Blueprint(**self.members[member]["blueprint"]).build()
            else:
                system = make_system(self.spec, self.summary)
        system.load_state_dict(self.members[member]["weights"] if self.members else self.weights)
        system.to(getattr(torch, self.spec.dtype))
        system.match_record = partial(_match_record, self.layout, self.summary)
        return system.requires_grad_(False).eval()

    def digest(self) -> str:
        """A SHA-256 hash of model.pt."""
        return self.sha256 or hashlib.sha256(self._packed()).hexdigest()

    def _packed(self) -> bytes:
        content = io.BytesIO()
        stored = {"weights": self.weights, "frame": vars(self.summary), "seen": self.seen}
        members = {"members": self.members} if self.members else {}
        torch.save(
            stored | members | {"error_bars": self.error_bars and vars(self.error_bars)}, content
        )
        return content.getvalue()

    def save(self, folder: RunFolder) -> None:
        """Add this model to `folder`. Its manifest notes where the config describes another."""
        folder.write("model.pt", self._packed())
        if self.spec.objects:
            try:
                folder.write("objects.pkl", cloudpickle.dumps(self.spec.objects))
            except (pickle.PicklingError, TypeError, RuntimeError) as error:
                console.note(f"Your modules cannot be stored ({error}). Give them to Fitted.load.")
        own, job = self.spec.tree(), folder.spec.tree()
        keys = [k for k in ("surrogate", "system", "learner", "method") if own[k] != job[k]]
        tuned = {key: value for key, value in own["tuning"].items() if key != "filter"}
        folder.note(method=class_name(self.spec.method), tuning=tuned)
        folder.note(layout=self.layout, changes={k: own[k] for k in keys})

    @classmethod
    def read(cls, path: str | Path, trust: bool = False, **objects: Any) -> "StoredModel":
        """The trained run in the folder `path`, with the user's `objects` if it was given any."""
        path = Path(path).expanduser()
        manifest, spec = read_description(path)
        if "layout" not in manifest or not ((path / "model.pt").exists() and spec.surrogate):
            hint = "Train one first" if manifest["finished"] else "Finish it with resume=true"
            raise InputError(f"{path} holds no trained model. {hint}.")
        if not manifest["finished"]:
            console.note(
                f"{path} did not finish. Its model is whole, but was never scored. Repeat the "
                "command that made it with resume=true."
            )
        tree = spec.tree() | manifest.get("changes", {})
        tree["tuning"] |= manifest["tuning"]
        if not trust:
            vet([tree["surrogate"], tree["system"]], path / "config.yaml")
            vet([tree["model"], tree["tuning"], tree["twin"]], path / "config.yaml", built=False)
        spec = Spec.of(
            tree | {"run": str(path), "trust": trust}, _objects(path, tree, trust, objects)
        )
        try:
            stored = _weights(file := path / "model.pt")
            summary, sha256 = DataSummary(**stored["frame"]), hashlib.sha256(file.read_bytes())
            bars = ErrorBars(**stored["error_bars"]) if stored.get("error_bars") else None
            parts = (stored["weights"], manifest["layout"], bars, stored.get("seen"))
            model = cls(spec, summary, *parts, sha256.hexdigest(), stored.get("members", ()))
            model.systems()
        except (RuntimeError, KeyError, TypeError, IndexError) as error:
            raise InputError(
                f"{path / 'model.pt'} does not fit config.yaml ({type(error).__name__}). "
                "Copy the run again."
            ) from error
        return model


def _objects(path: Path, tree: Any, trust: bool, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The user's own modules that the config `tree` names: as `given`, or else as stored."""
    lacking = sorted(set(re.findall(r"'_object_': '(.+?)'", repr(tree))) - given.keys())
    if lacking and trust and (path / "objects.pkl").exists():
        return {**pickle.loads((path / "objects.pkl").read_bytes()), **given}
    if lacking:
        raise InputError(
            f"{path} was trained with a module of its author's as {lacking[0]}. Pass one like it, "
            f"as in hd.Fitted.load(path, {lacking[0]}=MODULE), or load the stored code. {TRUST}"
        )
    return given


def _weights(path: Path) -> Any:
    try:
        return load(path)
    except InputError as error:
        message = f"{path} is damaged, or holds more than weights. Copy the run again."
        raise InputError(message) from error.__cause__


def takes_other_times(system: StateSpace, summary: DataSummary, record: Record) -> bool:
    """Whether `system`, trained with a row as its unit of time, can take the times of `record`."""
    axis = record.time_axis
    differs = axis.uneven or axis.step != (summary.clock or {}).get("step")
    return differs and system.dynamics_takes.interval == 1 and covers_any_gap(system, summary)


def check_clock(system: StateSpace, summary: DataSummary, record: Record) -> None:
    """Refuse a `record` without times, if `system` needs them to tell its season or its trend."""
    trained = (summary.clock or {}).get("unit", "rows")
    if system.needs_time and record.time_axis.unit == "rows" != trained:
        raise InputError(
            f"{record.source} has no times, and the model depends on them. Give it the kind of "
            "times that the run was trained on."
        )


def _match_record(
    layout: dict[str, Any], summary: DataSummary, system: StateSpace, y: Any, start: int
) -> tuple[Record, Rows]:
    """Match labelled observations, which begin at row `start`, to a loaded `system`."""
    record = y if isinstance(y, Record) else read(y, like=layout)
    record = record.conform(layout, continuous=takes_other_times(system, summary, record))
    check_clock(system, summary, record)
    if record.transform.warps:
        console.note(
            "This system works in the logarithms of its bounded variables, and so do its "
            "estimates. hd.Fitted gives them in the data's units."
        )
    axis = record.time_axis
    origin = replace(axis, stamps=axis.at(np.array([-start]))) if start else None
    fields.dated(system, record.onto(origin, np.arange(0)) if origin else record)
    rows = taken_by(system, rows_of(record, summary, system.prior.mean))
    return record.transformed(), replace(rows, y=fields.on_sea(system, rows.y))
