"""Several processes for one job, and launchers for a sweep. Everything stays on this machine."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hydra.core.config_store import ConfigStore
from torch.testing import assert_close

from tests.app.conftest import QUICK
from tests.app.test_tracking import logged

SMALL = ("experiment=lorenz96", "model.n=6", "method=etkf", "dtype=float64", "twin.times=400")
SWEEP = ("assimilate", *SMALL, "method.inflation=1e300,1.02", "out=S", "--multirun")
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}

slow = pytest.mark.slow


def assert_same_model(a, b):
    assert_close(*(torch.load(f"{out}/model.pt")["weights"] for out in (a, b)))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def test_two_processes_train_the_model_of_one_into_one_folder_and_one_tracked_run(hybrida):
    job = ("compare", *SMALL, "compare.models=[learned,naive]")
    one = hybrida(*job, "out=A", quick=True)
    two = hybrida(*job, "trainer=ddp", "tracker.mode=offline", "out=B", quick=True)
    assert_same_model("A", "B")
    assert two.metrics["naive/analysis_rmse"] == pytest.approx(one.metrics["naive/analysis_rmse"])
    assert {path.name for path in Path().iterdir()} == {"A", "B"}
    assert len(logged(two.folder, "exit")) == 1
    whole, halves = (
        [p["carried"]["belief"]["ensemble"] for p in torch.load(path)["hybrida"]["processes"]]
        for path in ("A/checkpoints/learned.ckpt", "B/checkpoints/learned.ckpt")
    )
    assert_close(halves, [whole[0][0::2], whole[0][1::2]])


@slow
@pytest.mark.parametrize("starter", ["torchrun", "srun"])
def test_processes_that_another_program_started_share_one_job(hybrida, starter):
    hybrida("train", *SMALL, "out=A", quick=True)
    job, port = ["-m", "hybrida", "train", *QUICK, *SMALL], free_port()
    if starter == "torchrun":
        start = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
        commands = [([*start, f"--master-port={port}", *job], {})]
    else:  # the variables that srun sets for two tasks
        step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_NTASKS": "2", "SLURM_JOB_ID": "1"}
        step |= {"SLURM_STEP_NODELIST": "127.0.0.1", "MASTER_PORT": port}
        ranks = [step | {"SLURM_PROCID": k, "SLURM_LOCALID": k} for k in "01"]
        commands = [([*job, "trainer=ddp"], variables) for variables in ranks]
    processes = [
        subprocess.Popen([sys.executable, *command], env=os.environ | LOOPBACK | variables)
        for command, variables in commands
    ]
    try:
        assert not any(process.wait(300) for process in processes)
    finally:
        for process in processes:
            process.terminate()
    (out,) = Path("outputs").iterdir()
    assert_same_model("A", out)
    assert len(torch.load(out / "checkpoints/learned.ckpt")["hybrida"]["processes"]) == 2


@slow
def test_the_death_of_a_follower_is_reported(hybrida, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("frail.py").write_text(
        "import os, torch.distributed as dist\n"
        "def step(x):\n"
        "    return os._exit(9) if dist.get_rank() else 0.9 * x\n"
    )
    model = ["+model={_target_:frail.step}", "system.n=2", "surrogate=physical", "twin.times=400"]
    run = hybrida("train", *model, "trainer=ddp", "out=A", quick=True, status=1)
    assert "has died" in run.err and "resume=true out=A" in run.err and "Traceback" not in run.err


@slow
@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=submitit_local"], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]],
    ids=["submitit", "joblib"],
)
def test_a_launcher_runs_a_sweep_past_a_diverged_job(hybrida, launcher):
    run = hybrida(SWEEP[0], *launcher, *SWEEP[1:], quick=True, status=1)
    assert run.status == 1 and "1 of the 2 jobs failed: 0" in run.err
    assert "Job 0: ETKF's estimate stopped being finite" in run.err and "Traceback" not in run.err
    alone = hybrida("assimilate", *SMALL, "method.inflation=1.02", "out=A", quick=True)
    assert json.loads(Path("S/1/metrics.json").read_text()) == alone.metrics


@slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_finds_the_users_configs_and_code_and_reports_success(hybrida, launcher):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/fading.yaml").write_text("_target_: fading.step")
    Path("mine/fading.py").write_text("def step(x):\n    return 0.9 * x\n")
    job = ["model=fading", "system.n=2", "twin.model_noise=1.0", "seed=0,1", "surrogate=physical"]
    flags = ["--multirun", "--config-dir", "mine"]
    run = hybrida("train", *job, f"hydra/launcher={launcher}", *flags, quick=True)
    (sweep,) = Path("outputs").iterdir()
    assert f"hybrida gather {sweep}" in run.out
    hybrida("gather", sweep)
    assert "Gathered 2 runs" in (sweep / "gathered/report.html").read_text()


def test_the_slurm_config_asks_sbatch_for_what_the_user_set(hybrida, monkeypatch):
    Path("bin").mkdir()
    for name in ("sbatch", "srun"):  # they keep the script, and refuse it
        Path("bin", name).write_text('#!/bin/sh\n/bin/cp "$1" asked.sh\necho no room >&2\nexit 1\n')
        Path("bin", name).chmod(0o755)
    job = [SWEEP[0], "hydra/launcher=slurm", "hydra.launcher.partition=short", "overwrite=true"]
    monkeypatch.setenv("PATH", str(Path("nothing").resolve()))
    assert "submitit_local" in hybrida(*job, *SWEEP[1:], status=1).err
    monkeypatch.setenv("PATH", str(Path("bin").resolve()))
    assert "no room" in hybrida(*job, *SWEEP[1:], status=1).err
    asked = Path("asked.sh").read_text()
    for line in ("--partition=short", "--array=0-1", "--time=240", "--cpus-per-task=2"):
        assert f"#SBATCH {line}" in asked


def test_a_requeued_job_of_a_sweep_carries_on(hybrida, monkeypatch):
    job = ("assimilate", *SMALL, "overwrite=true", "out=S", "--multirun")
    hybrida(*job, quick=True)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "already finished" in hybrida(*job, quick=True).out


@pytest.mark.parametrize(
    ("launcher", "package"),
    [("joblib", "hydra-joblib-launcher"), ("slurm", "hydra-submitit-launcher")],
)
def test_a_missing_launcher_names_its_install_line(hybrida, monkeypatch, launcher, package):
    hybrida("train", "--cfg", "job")  # Hydra registers its plugins when it first runs
    known = ConfigStore.instance().repo["hydra"]
    monkeypatch.setitem(known, "launcher", {"basic.yaml": known["launcher"]["basic.yaml"]})
    run = hybrida(SWEEP[0], f"hydra/launcher={launcher}", *SWEEP[1:], status=1)
    assert f"pip install {package}" in run.err
