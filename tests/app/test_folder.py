"""Nothing is lost or overwritten, and a stranger's run executes nothing."""

import json
import resource
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
import wandb
import xarray as xr
import yaml

import hybrida as hd
from hybrida.workflow.runs import output
from hybrida.workflow.runs.folder import FORMAT

FIXTURES = Path(__file__).parent / "runs"
NEWEST = FIXTURES / f"format{FORMAT}"
USE = (f"data.path={FIXTURES / 'waves.csv'}", "tracker.mode=disabled")
SMALL = ("experiment=lorenz96", "model.n=6", "method=etkf")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def edit(folder, change):
    path = Path(shutil.copytree(NEWEST, folder), "config.yaml")
    settings = yaml.safe_load(path.read_text())
    change(settings)
    path.write_text(yaml.safe_dump(settings))


@pytest.mark.parametrize("version", [*range(1, FORMAT + 1), "2_chosen"])
def test_a_run_of_every_format_loads_anywhere_and_gives_the_same_numbers(hybrida, version):
    shutil.copytree(FIXTURES / f"format{version}", "moved")
    expected = json.loads(Path("moved/expected.json").read_text())
    metrics = hybrida("assimilate", "run=moved", *USE, "out=A").metrics
    assert {key: metrics[key] for key in expected} == pytest.approx(expected, rel=1e-9)
    if version != 1:  # its error bars are stored too
        hybrida("forecast", "run=moved", *USE, "out=B")
        xr.testing.assert_allclose(*(xr.load_dataset(f"{f}/forecast.nc") for f in ("moved", "B")))


def test_a_loaded_run_matches_the_columns_of_a_frame_by_name():
    frame, system = pd.read_csv(FIXTURES / "waves.csv", index_col=0), hd.load(NEWEST)
    a, b = (hd.KalmanFilter()(system, each) for each in (frame, frame[["flow", "level"]]))
    pd.testing.assert_frame_equal(a.predicted_mean, b.predicted_mean)
    assert a.log_likelihood == hd.KalmanFilter()(system, frame.to_numpy()).log_likelihood


def test_keys_that_a_stored_config_lacks_get_their_defaults(hybrida):
    def forget(settings):
        del settings["system"]["observe"], settings["data"]["block"], settings["twin"]
        del settings["threads"]

    edit("old", forget)
    assert hd.load("old").n == 3
    hybrida("assimilate", "run=old", *USE, "threads=1", "compile=false", "data.block=9", "out=A")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("surrogate", {"_target_": "os.mkdir", "path": "ran"}),
        ("surrogate", {"_target_": "hybrida.BlackBox", "function": {"_target_": "os.getcwd"}}),
        ("method", {"_target_": "hybrida.workflow.runs.console.os.mkdir", "path": "ran"}),
        ("model", {"n": "${oc.env:HOME}"}),
    ],
)
def test_a_config_that_names_other_code_is_refused(hybrida, key, value):
    edit("theirs", lambda settings: settings.update({key: value}))
    assert "trust=true" in hybrida("assimilate", "run=theirs", *USE, status=1).err
    assert not Path("ran").exists()


def test_a_pickle_is_refused_even_on_trust(hybrida):
    class Payload:
        def __reduce__(self):
            return Path.mkdir, (Path("ran"),)

    shutil.copytree(NEWEST, "theirs")
    torch.save({"weights": Payload()}, "theirs/model.pt")
    with pytest.raises(hd.InputError, match="more than weights"):
        hd.load("theirs", trust=True)
    assert not Path("ran").exists()


def test_a_finished_run_and_a_users_files_stay_unless_asked(hybrida):
    run = ("assimilate", f"run={NEWEST}", *USE, "out=A")
    hybrida(*run, "data.reject=9")
    Path("A/notes.txt").write_text("mine")
    before = contents("A")
    assert "overwrite=true" in hybrida(*run, status=1).err
    assert "already finished" in hybrida(*run, "data.reject=9", "resume=true").out
    assert "single run" in hybrida(*run, "seed=0,1", "-m", status=1).err
    assert contents("A") == before
    hybrida(*run, "overwrite=true")
    assert Path("A/notes.txt").exists() and not Path("A/rejected.csv").exists()


def test_jobs_of_the_same_second_get_a_folder_each(hybrida, monkeypatch):
    fresh = output.fresh
    monkeypatch.setattr(output, "fresh", lambda path: fresh(path.with_name("now")))
    for more in ([], [], ["name=a,b", "-m"]):
        hybrida("assimilate", f"run={NEWEST}", *USE, *more)
    found = {str(path.parent) for path in Path().rglob("metrics.json")}
    assert found == {f"outputs/{name}" for name in ("now", "now_2", "now_3/0", "now_3/1")}


def test_one_diverged_job_leaves_the_rest_of_a_sweep_intact(hybrida):
    sweep = ("assimilate", *SMALL, "twin.noise_std=1", "method.inflation=1e30,1.02", "out=S", "-m")
    run = hybrida(*sweep, quick=True, status=1)
    assert "1 of the 2 jobs failed: 0" in run.err and "Traceback" not in run.err
    assert "finite" in json.loads(Path("S/0/run.json").read_text())["error"]
    before = contents("S")
    assert Path("S/1/analysis.nc") in before
    assert "holds a sweep" in hybrida(*sweep, quick=True, status=1).err
    assert contents("S") == before


def test_a_full_disk_is_reported_and_the_job_carries_on_later(hybrida):
    job = ("train", *SMALL, "out=A")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))  # writes fail half way, for real
    try:
        run = hybrida(*job, quick=True, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert all(word in run.err for word in ("learned.ckpt", "Free some space", "resume=true"))
    assert {path.name for path in contents("A")} == {"run.json", "config.yaml"}
    assert hybrida(*job, "resume=true", quick=True).metrics


def test_a_failing_tracker_is_reported_and_stops_nothing(hybrida, monkeypatch):
    monkeypatch.setattr(wandb, "init", lambda **options: 1 / 0)
    run = hybrida("assimilate", f"run={NEWEST}", *USE, "tracker.mode=offline", "out=A")
    assert "wandb failed" in run.err and run.metrics


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["assimilate", "model.n=1000000", "method=kalman"], "method=letkf"),
        (["train", "twin.times=100000000000"], "twin.times"),
        (["forecast", "horizon=100000000000"], "horizon"),
    ],
)
def test_a_job_that_cannot_fit_is_refused_before_it_starts(hybrida, arguments, words):
    message = hybrida(*arguments, "experiment=lorenz96", status=1).err
    assert "TB, and this machine has" in message and words in message
    assert not contents(".")
