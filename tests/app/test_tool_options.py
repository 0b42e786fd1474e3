"""What Hydra's, wandb's and Slurm's own manuals promise also holds through the command."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

import hybrida as hd
from experiments import runs
from hybrida.app.quoting import as_typed
from hybrida.report import figures as report
from hybrida.workflow.config.build import build
from hybrida.workflow.runs import console, processes
from tests.app.test_tracking import logged

NILE = ("experiment=nile", "training.steps=2", "training.checks=1")
OFF = "tracker.mode=disabled"
DOCS = Path(__file__).parents[2] / "docs"


def test_names_that_look_like_numbers_stay_as_typed(hybrida):
    columns = {name: np.sin(np.arange(30.0) + k) for k, name in enumerate(["0.10", "007", "7"])}
    pd.DataFrame({"day": range(30), **columns}).to_csv("1e3", index=False)
    keys = ("data.path=1e3", "data.header=1", "data.variables=[0.10,007]", OFF)
    hybrida("train", *NILE, *keys, "out=2024_01_15")
    hybrida("assimilate", "run=2024_01_15", OFF, "out=0.10")
    assert {"0.10", "007"} <= set(xr.load_dataset("0.10/analysis.nc"))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("out=true", "out='true'"),
        ("out=1_0,2_0", "out='1_0','2_0'"),
        ("data.inputs=[nan,null,a]", "data.inputs=['nan','null',a]"),
        *[(same, same) for same in ("data.time=false", "run=null", "seed=1_0", "out='0.10'")],
    ],
)
def test_only_text_is_quoted(typed, meant):
    assert as_typed(typed) == meant


def test_hydras_special_keys_are_understood():
    inner = {"_target_": "fractions.Fraction", "_args_": [1, 2]}
    node = {"_target_": "builtins.dict", "_convert_": "all", "half": inner}
    assert build(node, {}, {}, {}) == {"half": 0.5}
    assert build(node | {"_recursive_": False}, {}, {}, {}) == {"half": inner}


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("hybrida hi", "hindcast"),
        ("hybrida train experiment=las", "experiment=laser"),
        ("hybrida forecast seed=1 data.noise", "data.noise_std="),
        ("hybrida update half", "half_width="),
    ],
)
def test_the_shell_completes_verbs_options_and_keys(hybrida, monkeypatch, line, offered):
    monkeypatch.setenv("COMP_LINE", line)
    assert hybrida("-sc", "query=bash").out.split() == [offered]
    assert hybrida("-sc", "install=bash").out.split()[-1] == "hybrida"


def test_optuna_minimises_the_held_out_loss(hybrida):
    pytest.importorskip("optuna")
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1")
    hybrida("train", *NILE, *search, "training.noise_lr=interval(0.01,1)", OFF, "out=S", "-m")
    metrics = [json.loads(path.read_text()) for path in Path("S").glob("*/metrics.json")]
    losses = [each["learned/validation_loss"] for each in metrics]
    best = yaml.safe_load(Path("S/optimization_results.yaml").read_text())["best_value"]
    assert len(set(losses)) == 2 and best == min(losses)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ((), ("theirs", "mine", ["a", "b"])),
        (("tracker.project=p", "tracker.name=n", "tracker.tags=[2024]"), ("p", "n", ["2024"])),
    ],
)
def test_wandbs_variables_hold_unless_a_key_is_set(hybrida, monkeypatch, keys, expected):
    for name, value in {
        "PROJECT": "theirs",
        "NAME": "mine",
        "TAGS": "a,b",
        "MODE": "dryrun",
    }.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    before = dict(os.environ)
    run = logged(hybrida("train", *NILE, *keys, "out=A").folder, "run")[0]
    assert (run.project, run.display_name, list(run.tags)) == expected
    assert os.environ == before
    assert json.loads(Path("A/run.json").read_text())["method"] == "KalmanFilter"
    assert "etkf" not in Path("A/run.json").read_text()


def test_a_sweep_agents_job_has_its_arguments_and_its_id(hybrida, monkeypatch, tmp_path):
    """It wants to be online, but has no key; so it says how to log in, and stays offline."""
    sweep = yaml.safe_load(
        re.search(r"```yaml\n(.*?)```", (DOCS / "tracking.md").read_text(), re.S)[1]
    )
    chosen = {key: {"value": 0.05} for key in sweep["parameters"]}
    words = create_sweep_command_args({"args": chosen})["args_no_hyphens"]
    assert sweep["command"][0] == "hybrida" and sweep["command"][-1] == "${args_no_hyphens}"
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"NETRC": "none", "WANDB_SWEEP_ID": "s1", "WANDB_RUN_ID": "r1"}.items():
        monkeypatch.setenv(name, value)
    done = hybrida(*sweep["command"][1:-1], *words, "--training.steps=2", "out=A")
    run = logged(done.folder, "run")[0]
    assert (run.run_id, run.sweep_id) == ("r1", "s1") and "wandb login" in done.err
    assert sweep["metric"]["name"] in done.metrics
    assert yaml.safe_load(Path("A/config.yaml").read_text())["training"]["noise_lr"] == 0.05


@pytest.mark.parametrize(
    ("variables", "launched"),
    [
        ({}, True),
        ({"SLURM_PTY_PORT": "1"}, False),
        ({"SLURM_STEP_ID": "4294967290"}, False),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_NTASKS": "1"}, False),
    ],
)
def test_an_interactive_slurm_shell_is_no_launched_job(monkeypatch, variables, launched):
    step = {"STEP_NUM_TASKS": "4", "STEP_NODELIST": "localhost", "JOB_ID": "1", "PROCID": "0"}
    for name, value in (
        {f"SLURM_{k}": v for k, v in (step | {"LOCALID": "0"}).items()} | variables
    ).items():
        monkeypatch.setenv(name, value)
    assert (processes.given_place(True) is not None) == launched


def test_mps_is_refused_at_once(hybrida):
    assert "no float64" in hybrida("train", *NILE, "device=mps", status=1).err


def test_a_run_says_what_it_was_scored_on_and_whether_it_finished(hybrida):
    done = hybrida("train", *NILE, "training.validation=0.2", OFF, "out=A")
    assert "tuned the method, and so flatter" in done.out
    manifest = Path("A/run.json")
    manifest.write_text(manifest.read_text().replace('"finished": true', '"finished": false'))
    filtered = hybrida("assimilate", "run=A", OFF, "out=B")
    smoothed = hybrida("assimilate", "run=A", "method=smoother", OFF, "out=C")
    assert "did not finish" in filtered.err and "predictions are the filter's" in smoothed.out
    assert (
        smoothed.metrics["learned/analysis_misfit"] != filtered.metrics["learned/analysis_misfit"]
    )


def test_a_model_is_a_bound_if_it_was_given_the_truth_whatever_its_name(hybrida):
    variants = "+compare.variants={peek:{learner:oracle},oracle_not:{learner:naive}}"
    keys = ("experiment=advection", variants, "compare.models=[peek,oracle_not]", "out=A")
    lines = hybrida("compare", *keys, quick=True).out.splitlines()
    assert [line.split()[0] for line in lines if "saw the truth" in line] == ["peek"]


def test_the_test_rows_set_neither_the_sea_nor_the_season():
    values = np.random.default_rng(0).normal(size=(24, 2, 3))
    values[:16, 0, 0] = np.nan
    months = pd.date_range("2000-01-01", periods=24, freq="MS")
    grid = xr.Dataset({"sst": (("time", "lat", "lon"), values)}, {"time": months, "lat": [0, 1]})
    keys = {"training": {"steps": 2, "checks": 1}, "surrogate": {"modes": 1}, "progress": False}
    fitted = hd.train(grid, train_rows=16, **keys)
    alone = hd.train(grid.isel(time=slice(16)), **keys)
    assert fitted.system.n == alone.system.n and not fitted.system.dynamics.season.waves
    for a, b in zip(fitted.system.parameters(), alone.system.parameters(), strict=True):
        assert torch.equal(a, b)


def test_a_study_reuses_a_job_only_for_the_same_settings_and_files(tmp_path):
    (path := tmp_path / "a.csv").write_text("1")
    before = runs.fingerprint(["train", f"data.path={path}"])
    assert before == runs.fingerprint(["train", f"data.path={path}"])
    assert before != runs.fingerprint(["train", f"data.path={path}", "seed=1"])
    path.write_text("2")
    assert before != runs.fingerprint(["train", f"data.path={path}"])


def test_the_bar_shows_the_kept_loss(hybrida, monkeypatch):
    shown = []
    monkeypatch.setattr(console.Bar, "reach", lambda bar, step, loss: shown.append(loss))
    keys = ("training.steps=8", "training.checks=8", "training.noise_lr=30", OFF, "out=A")
    metrics = hybrida("train", "experiment=nile", *keys).metrics
    assert metrics["learned/best_step"] < 8
    assert shown[-1] == pytest.approx(metrics["learned/validation_loss"])


def test_each_column_has_its_own_rmse_and_is_drawn_against_its_dates(hybrida, monkeypatch):
    figures, finish = {}, report.finish

    def keep(figure, name, caption):
        figures[name] = figure
        return finish(figure, name, caption)

    monkeypatch.setattr(report, "finish", keep)
    stored = Path(__file__).parent / "runs"
    keys = (f"run={stored / 'format1'}", f"data.path={stored / 'waves.csv'}", OFF, "out=A")
    done = hybrida("assimilate", *keys)
    assert "RMSE of level" in done.out and "forecast RMSE" not in done.out
    table, found = pd.read_csv(stored / "waves.csv"), xr.load_dataset("A/analysis.nc")
    for name in ("level", "flow"):
        errors = (found[f"{name}_forecast"].values - table[name])[len(table) // 10 :]
        rmse = done.metrics[f"learned/forecast_rmse_of_{name}"]
        assert rmse == pytest.approx(np.mean(errors**2) ** 0.5)
    drawn = figures["estimates"].axes[0].lines[0].get_xdata()
    assert (drawn == pd.to_datetime(table.date).to_numpy()).all()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed.")
def test_the_report_does_not_scroll_sideways_on_a_phone(hybrida, tmp_path):
    hybrida("compare", *NILE, OFF, "out=A", drawn=True)
    measure = """<script>onload = () => { document.title = "overflow " + Math.max(
        ...[...document.querySelectorAll("html, .scroll, pre")]
            .map(e => e.scrollWidth - e.clientWidth)
    ); }</script>"""
    narrow = "<style>html { width: 360px; overflow: auto }</style>"
    page = tmp_path / "page.html"
    page.write_text(Path("A/report.html").read_text() + narrow + measure)
    flags = ["headless", "disable-gpu", "disable-background-networking", "dump-dom"]
    flags += ["window-size=360,800", f"user-data-dir={tmp_path / 'browser'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags), page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=60).stdout
    assert "<title>overflow 0</title>" in shown
