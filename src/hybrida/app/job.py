"""One job from start to end: settings, observations, folder, tracker, the verb, and its results."""

import json
import logging
import math
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hybrida.app import claims, console, report, team
from hybrida.app.assimilate import assimilate
from hybrida.app.build import vet
from hybrida.app.compare import compare
from hybrida.app.folder import RunFolder, StoredRun, open_run
from hybrida.app.gather import gather
from hybrida.app.launch import is_dated
from hybrida.app.limits import check_job
from hybrida.app.problem import Problem, from_record, is_twin, locate, read_record, simulated
from hybrida.app.settings import Settings, inherit, resolve, with_method
from hybrida.app.systems import state_size
from hybrida.app.tracker import Tracker
from hybrida.core.capacity import check_device
from hybrida.core.errors import InputError, check_count

_SMALL_STATE = 500
_TRAINING = ("compare", "train")


def run(verb: str, config: DictConfig) -> None:
    """Carry out `verb` as `config` says."""
    _quieten()
    hydra = HydraConfig.get()
    overrides, swept = list(hydra.overrides.task), hydra.mode == RunMode.MULTIRUN
    settings, dated = resolve(config), is_dated(config) and not swept
    if settings["resume"] and dated:
        raise InputError("resume=true needs the folder to carry on in: give out=FOLDER.")
    settings["out"] = str(
        Path(hydra.runtime.output_dir if swept else str(settings["out"])).expanduser()
    )
    if swept and not settings["tracker"]["group"]:
        settings["tracker"]["group"] = Path(settings["out"]).parent.name
    if swept and os.environ.get("SLURM_RESTART_COUNT", "0") != "0":  # Slurm has requeued this job
        settings["resume"] = True
    settings, stored = _settings(verb, settings, _keys(overrides))
    if (place := team.given_place(settings)) and place.rank:
        return team.follow(place, settings["device"]) if verb in _TRAINING else None
    with team.leading(settings) if verb in _TRAINING else nullcontext():
        _lead(verb, settings, stored, overrides, dated, swept)


def _lead(
    verb: str,
    settings: Settings,
    stored: StoredRun | None,
    overrides: list[str],
    dated: bool,
    swept: bool,
) -> None:
    _seed(settings["seed"])
    problem = observations(settings, verb, stored, "data.noise_std" in _keys(overrides))
    console.say(problem.record.summary() if not is_twin(settings) else _describe_twin(problem))
    if threads := settings["threads"] or (problem.frame.m <= _SMALL_STATE):
        torch.set_num_threads(check_count("threads", int(threads)))
    if dated:
        settings["out"] = str(claims.fresh(Path(settings["out"])))

    def work(folder: RunFolder, tracker: Tracker) -> report.Findings:
        if verb in _TRAINING:
            return compare(settings, problem, folder, tracker, alone=verb == "train")
        return assimilate(settings, problem, stored, folder, tracker, verb == "forecast")

    with RunFolder(settings, verb, problem.record.digest(), overrides) as folder:
        _carry_out(work, settings, folder, folder.path.parent if swept else folder.path)


def _keys(overrides: list[str]) -> list[str]:
    return [override.partition("=")[0].lstrip("+~") for override in overrides]


def run_gather(sweep: Path) -> None:
    """Publish the finished runs of `sweep` as one."""
    _quieten()
    findings, settings = gather(sweep)
    with RunFolder(settings, "gather", "") as folder:
        _carry_out(lambda folder, tracker: findings, settings, folder, None)


def _carry_out(
    work: Callable[[RunFolder, Tracker], report.Findings],
    settings: Settings,
    folder: RunFolder,
    out: Path | None,
) -> None:
    """Do the `work` and publish it. `out` is what a user who wants to resume must give."""
    if folder.manifest["finished"]:
        console.say(f"{console.short(folder.path)} is already finished.")
        return
    tracker = None
    try:
        tracker = Tracker(settings, folder)
        _publish(work(folder, tracker), settings, folder, tracker)
    except BaseException as error:
        if out and (isinstance(error, KeyboardInterrupt | OSError) or team.is_lost(error)):
            error.add_note(
                f"To carry on, repeat the command with resume=true out={console.short(out)}"
            )
        with suppress(OSError):
            folder.note(error=str(error) or "Interrupted.")
        if tracker is not None:
            tracker.finish(failed=True)
        raise
    tracker.finish(failed=False)
    folder.finish()  # last, so that a resumed job also completes the tracker's run


def _settings(verb: str, settings: Settings, given: list[str]) -> tuple[Settings, StoredRun | None]:
    check_device(settings["device"])
    stored = None
    if settings["run"] is None:
        # What the user has set by hand is not searched.
        search = settings["tuning"]["search"]
        settings["tuning"]["search"] = [key for key in search if f"tuning.{key}" not in given]
        settings = with_method(settings)
    elif verb in _TRAINING:
        raise InputError(
            f"run= is for assimilate and forecast. To carry on a {verb}, use resume=true."
        )
    else:
        stored, own = open_run(str(settings["run"]), settings["trust"]), settings["method"]
        settings = inherit(stored.settings, settings, given)
        if not settings["trust"]:  # beyond the system, which is vetted, only what this job builds
            used = ["model", "twin"] * is_twin(settings) + ["method"] * (settings["method"] != own)
            vet([settings[key] for key in used], Path(str(settings["run"]), "config.yaml"))
    if verb in _TRAINING and settings["data"]["reject"] is not None:
        raise InputError(
            "data.reject needs a model to forecast with, so it is for assimilate and forecast. "
            "Train, assimilate with it, and take what rejected.csv lists out of the file."
        )
    if is_twin(settings) and settings["data"]["noise_std"] is None:
        settings["data"]["noise_std"] = settings["twin"]["noise_std"]
    return settings, stored


def observations(
    settings: Settings, verb: str, stored: StoredRun | None, noise_given: bool = False
) -> Problem:
    """Simulate or read what the job works on, and check that the job fits in memory."""
    if is_twin(settings):
        return simulated(settings, verb)
    record, network = locate(settings, read_record(settings), stored.layout if stored else None)
    if stored is not None and record.errors is not None and not noise_given:
        settings["data"]["noise_std"] = None  # this file's own errors beat those of the old one
    models = settings["compare"]["models"]
    if network is not None and verb == "compare" and "naive" in models:
        console.note("naive is left out: it needs observations of the grid's own cells.")
        settings["compare"]["models"] = [name for name in models if name != "naive"]
    problem = from_record(settings, record, 0.2 if verb == "compare" else 0.0, network)
    if stored is not None and network is not None:
        problem = replace(problem, frame=stored.frame)
    rows, m = problem.test.y.shape[1:] if verb in _TRAINING else record.values.shape
    n = state_size(settings, problem.frame) if stored is None else stored.system.n
    check_job(settings, verb, n, m, rows)
    return problem


def _seed(seed: int) -> None:
    """Fix the global streams, which a user's own model may draw from."""
    torch.manual_seed(seed)
    np.random.seed(seed % 2**32)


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
    figures = [folder.path / "figures" / f"{figure.name}.png" for figure in findings.figures]
    tracker.results(metrics, findings.numbers(), figures)
    if "layout" in folder.manifest:
        tracker.model(folder.path)
    console.table(findings.table())
    console.say("\n\n".join([findings.conclusion, *findings.notes]))
    console.say(f"\nResults: {console.short(folder.path)}")
    console.say(f"Report: {console.short(folder.path / 'report.html')}")


def _quieten() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        for logger in (name, f"{name}.utilities.rank_zero"):
            logging.getLogger(logger).disabled = True
    warnings.showwarning = lambda message, *where, **more: console.note(str(message))
