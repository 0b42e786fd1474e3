"""The verb gather: the finished runs of a sweep in one table."""

import json
import os
from collections import defaultdict
from pathlib import Path

import torch
import yaml

from hybrida.app import figures
from hybrida.app.report import Findings, headline
from hybrida.app.settings import Settings
from hybrida.core.errors import InputError


def gather(folder: Path) -> tuple[Findings, Settings]:
    """Pool the runs under `folder` that differ only in seed. Also gives this job's settings."""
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
    settings = yaml.safe_load((next(iter(runs)) / "config.yaml").read_text("utf-8"))
    settings |= {"out": str(folder / "gathered"), "overwrite": True, "resume": False, "run": None}
    settings["tracker"] |= {"group": settings["tracker"]["group"] or folder.resolve().name}
    # Only this user can ask to go online: the sweep may be someone else's.
    if settings["tracker"]["mode"] != "disabled":
        settings["tracker"]["mode"] = os.environ.get("WANDB_MODE", "offline")
    unfinished = [path.name for path in manifests if path not in runs]
    findings = Findings(
        samples,
        headline(samples, "as in each run"),
        [figures.sweep(samples)],
        f"Gathered {len(runs)} runs.",
        "± is the standard error over the runs that differ only in their seed.",
        [f"Left out, as they did not finish: {', '.join(unfinished)}."] if unfinished else [],
    )
    return findings, settings
