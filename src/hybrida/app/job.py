"""From Hydra's config to the spec of one job, and on to its verb."""

import logging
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
from hybrida.workflow.runs import console
from hybrida.workflow.runs.folder import RunFolder


def run(verb: str, config: DictConfig) -> None:
    """Carry out `verb` as `config` says."""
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
        return update(
            UpdateSpec(**keys | {"out": out, "data": ObservationSpec(**keys["data"])}), dated
        )
    given = [override.partition("=")[0].lstrip("+~") for override in overrides]
    sources = about.runtime.config_sources
    folders = tuple(Path(each.path) for each in sources if each.provider == "command-line")
    with presets.searching(presets.SearchPath(folders, _compose)):
        spec = replace(resolve(config, given), out=out)
        if swept:
            requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
            tracker = replace(spec.tracker, group=spec.tracker.group or Path(out).parent.name)
            spec = replace(spec, tracker=tracker, resume=spec.resume or requeued)
        verbs.run(verb, spec, given, command=verbs.Command(overrides, dated, swept))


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
