"""Running `hybrida` jobs for a study. Finished jobs are kept, so a study can be resumed."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

OUTPUTS = Path("outputs/studies")


def run_seeds(name: str, arguments: Sequence[str], seeds: Sequence[int]) -> dict[str, Tensor]:
    """Each metric (seeds,) of the job `arguments`, kept under `name`; a seed on each core."""

    def run(seed: int) -> dict[str, float | None]:
        out = OUTPUTS / name / str(seed)
        if not (out / "report.html").exists():
            options = [f"seed={seed}", f"out={out}", "overwrite=true", "tracker.mode=disabled"]
            command = [sys.executable, "-m", "hybrida", *arguments, *options]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(f"{name} failed with seed {seed}:\n{done.stderr}")
        return json.loads((out / "metrics.json").read_text())

    with ThreadPoolExecutor(int(os.environ.get("STUDY_JOBS", os.cpu_count() or 1))) as pool:
        results = list(pool.map(run, seeds))
    keys = set.intersection(*map(set, results))
    return {k: torch.tensor([torch.inf if r[k] is None else r[k] for r in results]) for k in keys}
