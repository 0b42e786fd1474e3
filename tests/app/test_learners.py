import json

import numpy as np
import pytest
import xarray as xr

import hybrida as hd

SMALL = ("model.n=8", "tuning.half_width=2", "training.rows=4", "training.warm_up=4")


def tuning(run):
    return json.loads((run.folder / "run.json").read_text())["tuning"]


@pytest.mark.parametrize("learner", ["em", "kalman", "weak_var4d"])
def test_each_learner_trains_from_the_command_line(hybrida, learner):
    arguments = ("experiment=lorenz96", f"learner={learner}", *SMALL)
    run = hybrida("train", *arguments, "out=run", quick=True)
    assert run.metrics["learned/skipped_steps"] == 0
    assert hd.load(run.folder).dynamics.products.any()


def test_online_learning_outlives_members_that_blow_up_on_a_small_ring(hybrida):
    arguments = ("experiment=lorenz96", "learner=online", *SMALL, "training.steps=40")
    run = hybrida("train", *arguments, "out=run", quick=True)
    assert run.metrics["learned/forecast_rmse"] < 0.7  # it starts as persistence, at 0.92


@pytest.mark.slow
def test_learned_settings_are_stored_and_assimilate_uses_them(hybrida):
    search = ("training.noise_lr=1", "tuning.search=[inflation]")
    run = hybrida("train", "experiment=lorenz96_tuning", *SMALL, *search, "out=run", quick=True)
    learned = tuning(run)
    assert f"tuning.inflation={learned['inflation']:.4g}" in run.out

    def score(out, inflation=None, half_width=None):
        given = [f"tuning.inflation={inflation}", f"tuning.half_width={half_width}"]
        result = hybrida("assimilate", "run=run", f"out={out}", *(given if inflation else []))
        return result.metrics["learned/analysis_rmse"]

    assert (
        score("a") == score("b", learned["inflation"], learned["half_width"]) != score("c", 1.2, 2)
    )


@pytest.mark.slow
def test_a_background_with_correlations_is_stored_as_a_matrix(hybrida):
    changes = ("method=var3d", "learner.background=stationary", *SMALL)
    run = hybrida("train", "experiment=lorenz96_tuning", *changes, "out=run", quick=True)
    background = np.array(tuning(run)["background_var"])
    assert background.shape == (8, 8)
    assert 0 < background[0, 2] < background[0, 1] < background[0, 0]
    assert hybrida("assimilate", "run=run", "out=again").metrics["learned/analysis_rmse"] < 3


def test_a_latent_model_fills_a_file_in_its_units(hybrida):
    phase = 0.4 * np.arange(120)[:, None] + np.arange(6)
    values = 500 + 10 * np.sin(phase)
    gappy = np.where(np.random.default_rng(0).random(values.shape) < 0.2, np.nan, values)
    np.savetxt("waves.csv", gappy, delimiter=",", header="a,b,c,d,e,f", comments="")
    arguments = ("experiment=latent", "data.path=waves.csv", "system.n=2")
    assert hd.load(hybrida("train", *arguments, "out=run", quick=True).folder).n == 2
    hybrida("assimilate", "run=run", "data.path=waves.csv", "out=filled")
    assert np.abs(xr.load_dataset("filled/analysis.nc")["c"] - values[:, 2]).mean() < 2
    refused = hybrida("train", *arguments, "learner=naive", "out=no", quick=True, status=1)
    assert "never seen" in refused.err
