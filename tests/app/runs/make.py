"""Write the fixture of the current run format: `python tests/app/runs/make.py`.

Run it when the format's number goes up. The folders of released formats must never change.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from hybrida.app.cli import main
from hybrida.workflow.runs.folder import FORMAT

HERE = Path(__file__).resolve().parent
COMMON = ["data.path=waves.csv", "tracker.mode=disabled"]
TRAIN = ["experiment=series", "learner=kalman", "system.hidden=1", "surrogate.hidden=[4]"]
TRAIN += ["training.steps=30", "training.checks=3", "tuning.search=[]"]
TRAIN += ["horizon=3", "system.season=[12]", "system.harmonics=1"]

if not (HERE / "waves.csv").exists():
    phase, noise = 0.6 * np.arange(48), np.random.default_rng(0).normal(0, 0.05, (2, 48))
    columns = {"level": 500 + 40 * (np.sin(phase) + noise[0]), "flow": np.cos(phase) + noise[1]}
    days = pd.date_range("2020-01-01", periods=48, name="date")
    pd.DataFrame(columns, days).round(2).to_csv(HERE / "waves.csv")

# The second is an average that the default has chosen, with a bounded column.
RUNS = {"": TRAIN, "_chosen": ["experiment=series", "horizon=3", "data.bounds={level:[0,null]}"]}

for suffix, keys in RUNS.items():
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copy(HERE / "waves.csv", scratch)
        assert main(["train", *keys, *COMMON, "out=trained"]) == 0
        assert main(["forecast", "run=trained", *COMMON, "out=used"]) == 0
        fixture = HERE / f"format{FORMAT}{suffix}"
        fixture.mkdir(exist_ok=True)
        for name in ("run.json", "config.yaml", "model.pt"):
            shutil.copy(Path("trained", name), fixture)
        shutil.copy("used/forecast.nc", fixture)
        metrics = json.loads(Path("used/metrics.json").read_text())
        (fixture / "expected.json").write_text(json.dumps(metrics, indent=2) + "\n")
