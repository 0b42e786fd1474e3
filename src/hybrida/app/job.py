"""One job from start to end: settings, observations, folder, tracker, the verb, and its results."""

import json
import logging
import math
import warnings
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hybrida.app import console, report
from hybrida.app.assimilate import assimilate
from hybrida.app.compare import compare
from hybrida.app.folder import RunFolder, StoredRun, open_run
from hybrida.app.problem import Problem, from_record, is_twin, read_record, simulated
from hybrida.app.settings import Settings, inherit, resolve, with_method
from hybrida.app.tracker import Tracker
from hybrida.core.errors import InputError, check_count

_SMALL_STATE = 500


def run(verb: str, config: DictConfig) -> None:
    """Carry out `verb` as `config` says."""
    _quieten()
    settings, stored = _settings(verb, config)
    problem = observations(settings, verb, stored)
    console.say(problem.record.summary() if not is_twin(settings) else _describe_twin(problem))
    if threads := settings["threads"] or (problem.frame.m <= _SMALL_STATE):
        torch.set_num_threads(check_count("threads", int(threads)))
    folder = RunFolder(settings, verb, problem.record.digest())
    if folder.manifest["finished"]:
        console.say(f"{console.short(folder.path)} is already finished.")
        return
    tracker, failed = Tracker(settings, folder), True
    try:
        if verb in ("compare", "train"):
            findings = compare(settings, problem, folder, tracker, alone=verb == "train")
        else:
            findings = assimilate(settings, problem, stored, folder, tracker, verb == "forecast")
        _publish(findings, settings, folder, tracker)
        failed = False
    finally:
        tracker.finish(failed)


def _settings(verb: str, config: DictConfig) -> tuple[Settings, StoredRun | None]:
    hydra, settings, stored = HydraConfig.get(), resolve(config), None
    given = [override.partition("=")[0].lstrip("+~") for override in hydra.overrides.task]
    if hydra.mode == RunMode.MULTIRUN:
        settings["out"] = hydra.runtime.output_dir
        settings["tracker"]["group"] = (
            settings["tracker"]["group"] or Path(settings["out"]).parent.name
        )
    settings["out"] = str(Path(str(settings["out"])).expanduser())
    if (
        settings["resume"]
        and not {"out", "hydra.sweep.dir"} & {*given}
        and not Path(settings["out"]).exists()
    ):
        raise InputError("resume=true needs the folder to carry on in: give out=FOLDER.")
    _check_device(settings["device"])
    if settings["run"] is None:
        # What the user has set by hand is not searched.
        search = settings["tuning"]["search"]
        settings["tuning"]["search"] = [key for key in search if f"tuning.{key}" not in given]
        settings = with_method(settings)
    elif verb in ("assimilate", "forecast"):
        stored = open_run(str(settings["run"]), settings["trust"])
        settings = inherit(stored.settings, settings, given)
    else:
        raise InputError(
            f"run= is for assimilate and forecast. To carry on a {verb}, use resume=true."
        )
    if is_twin(settings) and settings["data"]["noise_std"] is None:
        settings["data"]["noise_std"] = settings["twin"]["noise_std"]
    return settings, stored


def observations(settings: Settings, verb: str, stored: StoredRun | None) -> Problem:
    """Simulate or read what the job works on."""
    if is_twin(settings):
        return simulated(settings)
    record = read_record(settings)
    if stored is not None:
        record = record.conform(stored.layout)
    return from_record(settings, record, test_share=0.2 if verb == "compare" else 0.0)


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"device={device} cannot be used here ({reason}). Use device=cpu."
        ) from None


def _describe_twin(problem: Problem) -> str:
    (times, m), missing = problem.train.y.shape, problem.train.y.isnan().float().mean()
    return f"Simulated {times:,} times of {m} variables, {missing:.0%} missing."


def _publish(
    findings: report.Findings, settings: Settings, folder: RunFolder, tracker: Tracker
) -> None:
    # JSON has no infinity: a score that blew up is null.
    metrics = {key: v if math.isfinite(v) else None for key, v in findings.metrics.items()}
    folder.write("metrics.json", json.dumps(metrics, indent=2))
    for figure in findings.figures:
        folder.write(f"figures/{figure.name}.png", figure.png)
    folder.write("report.html", report.render(findings, settings))
    folder.note(finished=True)
    figures = [folder.path / "figures" / f"{figure.name}.png" for figure in findings.figures]
    tracker.results(metrics, findings.numbers(), figures)
    if "layout" in folder.manifest:
        tracker.model(folder.path)
    console.table(findings.table())
    console.say(f"{findings.conclusion}\n\nResults: {console.short(folder.path)}")
    console.say(f"Report: {console.short(folder.path / 'report.html')}")


def _quieten() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        for logger in (name, f"{name}.utilities.rank_zero"):
            logging.getLogger(logger).disabled = True
    warnings.showwarning = lambda message, *where, **more: console.note(str(message))
