"""The walk-throughs of docs/own-model.md, with their files and commands as printed."""

import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hybrida as hd

PAGE = (Path(__file__).parents[2] / "docs" / "own-model.md").read_text(encoding="utf-8")
MINE = ("--config-dir", "mine")


@pytest.fixture
def follow(hybrida, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in re.findall(r'```\w+ title="(.+?)"\n(.*?)```', PAGE, re.DOTALL):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)

    def commands(block):
        lines = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)[block].splitlines()
        return [hybrida(*shlex.split(line)[1:]) for line in lines]

    yield commands
    for module in ("pendulum", "seasons"):
        sys.modules.pop(module, None)


def test_a_torch_module_runs_through_every_verb(follow, hybrida):
    listed, filtered, compared, trained, _ = follow(0)
    assert "Recover a pendulum's gravity" in listed.out
    assert filtered.metrics["physical/analysis_rmse"] < 0.05
    assert compared.metrics["learned/rmse_ratio"] < 1.2
    assert trained.metrics["learned/gravity"] == pytest.approx(1.0, abs=0.05)
    assert xr.load_dataset("ahead/forecast.nc").x0.shape == (5,)
    with pytest.raises(hd.InputError, match=r"pendulum\.Pendulum.*trust"):
        hd.load("trained")
    assert hd.load("trained", trust=True).dynamics.gravity == trained.metrics["learned/gravity"]


def test_a_numpy_function_runs_through_every_verb_but_gives_no_gradient(follow, hybrida):
    smoothed, _, both, _ = follow(1)
    assert smoothed.metrics["physical/analysis_rmse"] < 0.2
    assert both.metrics["learned/rmse_ratio"] < 1.2
    assert json.loads(Path("onward/run.json").read_text())["finished"]
    assert hd.load("network").n == 2  # no trust is needed: the network does not call the function
    refused = hybrida("assimilate", "experiment=seasons", "method=kalman", *MINE, status=1)
    assert "A derivative was asked of step" in refused.err and "Traceback" not in refused.err


def test_a_variable_that_the_file_lacks_is_recovered(follow, hybrida):
    phase = 0.5 * np.arange(40)
    pd.DataFrame({"east": 5 * 0.98 ** (2 * phase) * np.cos(phase)}).to_csv("east.csv")
    options = ["data.path=east.csv", "data.noise_std=0.01", "system.noise_share=0.01", "out=A"]
    hybrida("assimilate", "experiment=seasons", "system.n=null", "system.hidden=1", *options, *MINE)
    north = xr.load_dataset("A/analysis_state.nc").state[:, 1]
    assert np.abs(north - 5 * 0.98 ** (2 * phase) * np.sin(phase))[5:].max() < 0.1
