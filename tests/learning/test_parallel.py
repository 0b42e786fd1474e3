"""Two gloo processes on the loopback interface against one."""

import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.learning import two_processes
from tests.learning.two_processes import OBJECTIVES, train


@pytest.mark.slow
def test_two_processes_give_the_gradients_of_one(tmp_path):
    command = [sys.executable, two_processes.__file__, "result", *OBJECTIVES]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, cwd=tmp_path, env=os.environ | loopback, check=True, timeout=300)
    alone = {name: train(name) for name in OBJECTIVES}
    assert all(len(gradients) == 6 and gradients[-1].any() for gradients, *_ in alone.values())
    for rank in (0, 1):
        assert_close(torch.load(tmp_path / f"result{rank}.pt"), alone, rtol=1e-7, atol=1e-9)


def test_a_strategy_that_would_lose_the_result_is_refused():
    with pytest.raises(hd.InputError, match="auto or ddp"):
        train("enkf", strategy="ddp_spawn", devices=2)


def test_one_task_of_a_slurm_job_trains_by_itself(monkeypatch):
    for name, value in {"NTASKS": "4", "PROCID": "2", "JOB_NAME": "many", "JOB_ID": "7"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert len(train("enkf")[0]) == 6
