import json
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from matplotlib.figure import Figure
from PIL import Image

from hybrida.app.cli import main

QUICK = (
    "training.steps=4",
    "training.checks=2",
    "twin.times=200",
    "twin.spin_up=20",
    "twin.test_times=40",
    "twin.test_runs=2",
    "compare.burn_in=10",
    "compare.leads=5",
    "compare.climate=0",
    "tuning.search=[]",
    "tracker.mode=disabled",
)
"""Overrides that shrink any experiment to a second or two. Later overrides win."""


def blank(figure, file, **options):
    Image.new("L", (1, 1)).save(file, "png")


@pytest.fixture
def hybrida(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, from an empty folder; it must exit with `status`.

    Figures are built, but only rendered if `drawn`: that would take half of a quick job's time.
    """
    monkeypatch.chdir(tmp_path)

    def run(verb, *arguments, quick=False, status=0, drawn=False):
        arguments = [*(QUICK if quick else ()), *map(str, arguments)]
        with nullcontext() if drawn else mock.patch.object(Figure, "savefig", blank):
            found = main([verb, *arguments])
        out, err = capsys.readouterr()
        assert (found != 0) if status else (found == 0), err
        folder = Path(next((a[4:] for a in arguments if a.startswith("out=")), "."))
        written = folder / "metrics.json"
        metrics = json.loads(written.read_text()) if written.exists() else None
        return SimpleNamespace(status=found, out=out, err=err, folder=folder, metrics=metrics)

    return run
