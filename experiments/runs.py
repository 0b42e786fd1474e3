"""Running `hybrida` jobs for a study. Finished jobs are kept, so a study can be resumed."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

OUTPUTS = Path("outputs/studies")


def run_jobs(jobs: Mapping[str, Sequence[str]]) -> list[dict[str, float]]:
    """The metrics of each job, which is kept under its name. One job runs on each core."""

    def run(name: str) -> dict[str, float]:
        out = OUTPUTS / name
        if not (out / "report.html").exists():
            options = [f"out={out}", "overwrite=true", "tracker.mode=disabled"]
            command = [sys.executable, "-m", "hybrida", *jobs[name], *options]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(f"{name} failed:\n{done.stderr}")
        metrics = json.loads((out / "metrics.json").read_text())
        return {key: math.inf if value is None else value for key, value in metrics.items()}

    with ThreadPoolExecutor(int(os.environ.get("STUDY_JOBS", os.cpu_count() or 1))) as pool:
        return list(pool.map(run, jobs))


def run_seeds(name: str, arguments: Sequence[str], seeds: Sequence[int]) -> dict[str, Tensor]:
    """Each metric (seeds,) of the job `arguments`."""
    results = run_jobs({f"{name}/{seed}": [*arguments, f"seed={seed}"] for seed in seeds})
    keys = set.intersection(*map(set, results))
    return {key: torch.tensor([result[key] for result in results]) for key in keys}
