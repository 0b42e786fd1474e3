"""From Hydra's config to the spec of one job, and on to its verb."""

import json
import logging
import math
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hybrida.api import verbs
from hybrida.app.gather import gather
from hybrida.app.sweeps import is_dated
from hybrida.core.errors import InputError
from hybrida.offline.job import update
from hybrida.offline.spec import ObservationSpec, UpdateSpec
from hybrida.workflow.config import presets
from hybrida.workflow.config.options import resolve
from hybrida.workflow.config.specs import check_keys
from hybrida.workflow.limits import TRAINING
from hybrida.workflow.runs import console
from hybrida.workflow.runs.folder import RunFolder


def run(verb: str, config: DictConfig) -> float | None:
    """Carry out `verb` as `config` says. Returns its held-out loss, for a sweeper to minimise."""
    _quieten()
    about = HydraConfig.get()
    overrides, swept = list(about.overrides.task), about.mode == RunMode.MULTIRUN
    dated = is_dated(config) and not swept
    out = str(Path(about.runtime.output_dir if swept else config.out).expanduser())
    if verb == "update":
        keys: Any = OmegaConf.to_container(config, resolve=True)
        check_keys(keys, UpdateSpec)
        if dated and config.resume:
            raise InputError("resume=true needs the folder to carry on in: give out=FOLDER.")
        update(UpdateSpec(**keys | {"out": out, "data": ObservationSpec(**keys["data"])}), dated)
        return None
    given = [override.partition("=")[0].lstrip("+~") for override in overrides]
    sources = about.runtime.config_sources
    folders = tuple(Path(each.path) for each in sources if each.provider == "command-line")
    with presets.searching(presets.SearchPath(folders, _compose)):
        spec = replace(resolve(config, given), out=out)
        if "WANDB_SWEEP_ID" in os.environ and not {"WANDB_MODE", "tracker.mode"} & {
            *os.environ,
            *given,
        }:
            spec = replace(spec, tracker=replace(spec.tracker, mode="online"))  # as its agent is
        if swept:
            requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
            group = spec.tracker.group or os.environ.get("WANDB_RUN_GROUP") or Path(out).parent.name
            tracker = replace(spec.tracker, group=group)
            spec = replace(spec, tracker=tracker, resume=spec.resume or requeued)
        outcome = verbs.run(verb, spec, given, command=verbs.Command(overrides, dated, swept))
    return _loss(verb, outcome, Path(out, "metrics.json"))


def _loss(verb: str, outcome: verbs.Outcome | None, stored: Path) -> float | None:
    """A loss that has seen no truth and no test row: a resumed job's is in its `stored` scores."""
    if outcome is None and not stored.exists():
        return None
    metrics = outcome.findings.metrics if outcome else json.loads(stored.read_text("utf-8"))
    score = "validation_loss" if verb in TRAINING else "one_step_nmse"
    keys = [f"learned/{score}", *(key for key in metrics if key.endswith(f"/{score}"))]
    found = [math.inf if metrics[key] is None else metrics[key] for key in keys if key in metrics]
    return found[0] if found else None


def _compose(group: str, name: str) -> Any:
    try:
        return OmegaConf.to_container(hydra.compose(f"{group}/{name}")[group])
    except MissingConfigException:
        return None


def run_gather(sweep: Path) -> None:
    """Publish the finished runs of `sweep` as one."""
    _quieten()
    outcome = verbs.Outcome(gather(sweep))
    verbs.publish(lambda *job: outcome, RunFolder(outcome.findings.spec, "gather", "", None))


def _quieten() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        for logger in (name, f"{name}.utilities.rank_zero"):
            logging.getLogger(logger).disabled = True
    warnings.simplefilter("always", console.Note)  # each job of a sweep gets its own
    warnings.showwarning = lambda message, *where, **more: console.warn(str(message))
