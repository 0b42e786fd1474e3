import subprocess
import sys

import pytest

from hybrida.core.capacity import _group_limit

LAYOUTS = {
    "a container": ("0::/", {"memory.max": "5000"}),
    "a job's step": (
        "0::/slurm/job/step",
        {"slurm/job/memory.max": "5000\n", "slurm/job/step/memory.max": "max"},
    ),
    "version 1": (
        "5:cpu:/other\n4:memory:/job",
        {"memory/job/memory.limit_in_bytes": "5000", "memory/memory.limit_in_bytes": "9" * 18},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_control_group_counts(layout, tmp_path):
    groups, limits = LAYOUTS[layout]
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _group_limit(tmp_path) == 5000


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_job_too_large_for_ulimit_is_refused_before_it_starts():
    program = """
import resource, torch, hybrida as hd
system = hd.StateSpace(torch.sin, prior=hd.Gaussian(torch.zeros(1000), 1.0), obs_noise=1.0)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000, -1))
hd.ETKF(5)(system, torch.zeros(2, 1000))
hd.ETKF(100, keep_ensemble=True)(system, torch.zeros(2000, 1000))
"""
    error = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "InputError: ETKF on 1,000 variables and 1,000 observations for 2,000 rows" in error
