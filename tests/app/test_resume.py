"""Real processes, really killed, carry on to the result of an unbroken run."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import xarray as xr

from tests.app.conftest import QUICK
from tests.app.test_tracking import items, logged

MODEL = '''
import os, time
import numpy as np
import torch

BORN = time.time_ns()

class Noisy(torch.nn.Module):
    """Draws from both global streams. In a process that is to be killed, it waits for that."""

    n = 2

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.9))

    def forward(self, x):
        watched = os.environ.get("STALL_AFTER", "")
        stamp = os.path.exists(watched) and os.stat(watched).st_mtime_ns
        if stamp and stamp > BORN:
            open("stalled", "w").close()
            time.sleep(100)
        return self.rate * x + 0.1 * (torch.randn_like(x) + np.random.normal())
'''
COMMON = [*QUICK, "+model={_target_:noisy.Noisy}", "surrogate=physical", "twin.model_noise=0.1"]
COMMON += ["system.stochastic=true"]
TRAIN = ["train", *COMMON, "training.steps=12", "training.checks=4", "tracker.mode=offline"]
ASSIMILATE = ["forecast", *COMMON, "method=enks", "method.lag=3", "data.block=8"]


@pytest.fixture(autouse=True)
def model(hybrida, monkeypatch):
    Path("noisy.py").write_text(MODEL)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("noisy", None)


def kill(arguments, checkpoint, how, meanwhile=lambda: None):
    """Start a job in out=B, and send it the signal `how` in the step after its next checkpoint."""
    process = subprocess.Popen(
        [sys.executable, "-m", "hybrida", *arguments, "out=B"],
        env=os.environ | {"STALL_AFTER": f"B/checkpoints/{checkpoint}"},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell may ignore it
    )
    try:
        while not Path("stalled").exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.02)
        meanwhile()
        process.send_signal(how)
        message = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    Path("stalled").unlink()
    if how != signal.SIGKILL:
        assert process.returncode == 128 + how
        assert "resume=true out=B" in message and "Traceback" not in message


def curves(folder):
    rows = [items(record.item) for record in logged(Path(folder), "history")]
    return [row[key] for row in rows if (key := "curves/learned/validation_loss") in row]


@pytest.mark.slow
def test_training_survives_ctrl_c_a_kill_and_a_move(hybrida):
    unbroken = hybrida(*TRAIN, "out=A")
    kill(TRAIN, "learned.ckpt", signal.SIGINT)
    first = json.loads(Path("B/run.json").read_text())
    assert torch.load("B/checkpoints/learned.ckpt")["global_step"] == 3
    assert "resume=true" in hybrida(*TRAIN, "out=B", status=1).err
    assert "training.lr" in hybrida(*TRAIN, "training.lr=1", "resume=true", "out=B", status=1).err

    def refused():
        assert "Another job" in hybrida(*TRAIN, "overwrite=true", "out=B", status=1).err

    kill([*TRAIN, "resume=true"], "learned.ckpt", signal.SIGKILL, refused)
    assert torch.load("B/checkpoints/learned.ckpt")["global_step"] == 6
    shutil.move("B", "C")
    resumed = hybrida(*TRAIN, "resume=true", "out=C")
    for run in (unbroken, resumed):
        del run.metrics["learned/train_seconds"]
    assert resumed.metrics == unbroken.metrics
    assert Path("C/model.pt").read_bytes() == Path("A/model.pt").read_bytes()
    assert logged(Path("C"), "run")[0].run_id == first["wandb_id"]
    assert curves("C") == curves("A") and len(curves("A")) == 4


def test_training_survives_a_kill(hybrida):
    job = [*TRAIN, "tracker.mode=disabled"]
    hybrida(*job, "out=A")
    kill(job, "learned.ckpt", signal.SIGKILL)
    hybrida(*job, "resume=true", "out=B")
    assert Path("B/model.pt").read_bytes() == Path("A/model.pt").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_training_on_two_processes_survives(hybrida, how):
    job = [*TRAIN, "tracker.mode=disabled", "trainer=ddp", "twin.times=400"]
    hybrida(*job, "out=A")
    kill(job, "learned.ckpt", how)  # it waits for the follower too, which shares the pipe
    hybrida(*job, "resume=true", "out=B")
    assert Path("B/model.pt").read_bytes() == Path("A/model.pt").read_bytes()


def test_assimilation_survives_sigterm(hybrida):
    unbroken = hybrida(*ASSIMILATE, "out=A")
    kill(ASSIMILATE, "blocks/analysis/position.pt", signal.SIGTERM)
    assert not Path("B/analysis.nc").exists()
    assert hybrida(*ASSIMILATE, "resume=true", "out=B").metrics == unbroken.metrics
    for name in ("analysis.nc", "forecast.nc"):
        xr.testing.assert_identical(xr.load_dataset(f"A/{name}"), xr.load_dataset(f"B/{name}"))
    assert not Path("B/checkpoints/blocks").exists()
