"""Running `hybrida` jobs for a study. One is reused until its code or its settings change."""

import hashlib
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

import hybrida
from hybrida.workflow.config.presets import CONF

OUTPUTS = Path("outputs/studies")


def fingerprint(arguments: Sequence[str]) -> str:
    """A hash of a job's `arguments`, the files that they name, and hybrida's code and configs."""
    named = [Path(word.partition("=")[2].strip("'") or word) for word in arguments]
    folders = (Path(hybrida.__file__).parent, CONF)
    files = [p for f in folders for p in sorted(f.rglob("*")) if p.suffix in (".py", ".yaml")]
    digest = hashlib.sha256(json.dumps([*arguments, torch.__version__]).encode())
    for path in (*files, *filter(os.path.isfile, named)):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def run_jobs(jobs: Mapping[str, Sequence[str]]) -> list[dict[str, float]]:
    """The metrics of each job, which is kept under its name. One job runs on each core."""

    def run(name: str) -> dict[str, float]:
        out = OUTPUTS / name
        stamp, key = out / "study.sha256", fingerprint(jobs[name])
        if not (stamp.exists() and stamp.read_text() == key):
            stamp.unlink(missing_ok=True)
            options = [f"out={out}", "overwrite=true", "tracker.mode=disabled"]
            command = [sys.executable, "-m", "hybrida", *jobs[name], *options]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(f"{name} failed:\n{done.stderr}")
            stamp.write_text(key)
        metrics = json.loads((out / "metrics.json").read_text())
        return {key: math.inf if value is None else value for key, value in metrics.items()}

    with ThreadPoolExecutor(int(os.environ.get("STUDY_JOBS", os.cpu_count() or 1))) as pool:
        return list(pool.map(run, jobs))


def run_seeds(name: str, arguments: Sequence[str], seeds: Sequence[int]) -> dict[str, Tensor]:
    """Each metric (seeds,) of the job `arguments`."""
    results = run_jobs({f"{name}/{seed}": [*arguments, f"seed={seed}"] for seed in seeds})
    keys = set.intersection(*map(set, results))
    return {key: torch.tensor([result[key] for result in results]) for key in keys}
