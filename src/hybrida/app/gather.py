"""The verb gather: the finished runs of a sweep in one table."""

import json
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import torch

from hybrida.core.errors import InputError
from hybrida.workflow.findings import Findings
from hybrida.workflow.runs.folder import read_description


def gather(folder: Path) -> Findings:
    """Pool the runs under `folder` that differ only in seed."""
    manifests = {
        p.parent: json.loads(p.read_text("utf-8")) for p in sorted(folder.rglob("run.json"))
    }
    manifests = {path: m for path, m in manifests.items() if m["verb"] != "gather"}
    runs = {path: m.get("overrides", []) for path, m in manifests.items() if m["finished"]}
    if not runs:
        raise InputError(f"{folder} holds no finished run. Give the out= of a sweep.")
    shared = set.intersection(*map(set, runs.values()))
    pooled: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for path, overrides in runs.items():
        own = [
            o for o in overrides if o not in shared and o.partition("=")[0] not in ("seed", "out")
        ]
        for key, value in json.loads((path / "metrics.json").read_text("utf-8")).items():
            model, _, score = key.rpartition("/")
            name = f"{model}/{' '.join(own)}" if own else model
            pooled[name][score].append(torch.inf if value is None else value)
    samples = {
        name: {key: torch.tensor(values, dtype=torch.float64) for key, values in scores.items()}
        for name, scores in pooled.items()
    }
    spec = read_description(next(iter(runs)))[1]
    # Only this user can ask to go online: the sweep may be someone else's.
    mode = (
        "disabled" if spec.tracker.mode == "disabled" else os.environ.get("WANDB_MODE", "offline")
    )
    tracker = replace(spec.tracker, mode=mode, group=spec.tracker.group or folder.resolve().name)
    out = str(folder / "gathered")
    spec = replace(spec, out=out, overwrite=True, resume=False, run=None, tracker=tracker)
    notes = [f"Gathered {len(runs)} runs."]
    if unfinished := [path.name for path in manifests if path not in runs]:
        notes.append(f"Left out, as they did not finish: {', '.join(unfinished)}.")
    # Format 1 does not list the models that saw the truth, and named them so.
    usual = [name.partition("/")[0] for name in samples if name.startswith("oracle")]
    bounds = {name for path in runs for name in manifests[path].get("bounds", usual)}
    return Findings(spec, samples, notes=notes, bounds=bounds)
