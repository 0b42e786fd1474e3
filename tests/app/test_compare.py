import re
from pathlib import Path

import numpy as np
import pytest

from hybrida.data import sample_path
from hybrida.workflow.config import presets

# These need a file, or set their own steps. Their learners' tests run them.
ELSEWHERE = ("series", "field", "latent", "laser", "two_scale")
ELSEWHERE += ("enso", "silverbox", "tanks", "well")


@pytest.mark.parametrize("name", [n for n in presets.options("experiment") if n not in ELSEWHERE])
@pytest.mark.parametrize("verb", ["train", pytest.param("compare", marks=pytest.mark.slow)])
def test_every_experiment_runs(hybrida, verb, name):
    short = ["training.steps=2", "training.checks=1", "twin.test_times=12", "out=A"]
    run = hybrida(verb, f"experiment={name}", *short, quick=True, drawn=verb == "compare")
    assert run.metrics["learned/forecast_rmse"] > 0


def test_compare_prints_a_table_and_writes_a_page_that_needs_nothing_else(hybrida):
    options = ["experiment=lorenz96", "compare.climate=20", "out=A"]
    run = hybrida("compare", *options, quick=True, drawn=True)
    page = (run.folder / "report.html").read_text()
    for model in ("physical", "learned", "naive", "persistence"):
        assert re.search(rf"{model} +{run.metrics[f'{model}/analysis_rmse']:#.3g}", run.out)
        assert f"</span>{model}</td>" in page
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "http" not in re.sub(r"base64,[^\"]+", "", page)
    assert run.metrics["physical/forecast_rmse"] < 1e-5
    assert run.metrics["persistence/forecast_rmse"] == pytest.approx(0.92, rel=0.2)
    low, ratio, high = (run.metrics[f"learned/rmse_ratio{end}"] for end in ("_low", "", "_high"))
    assert low < ratio < high


def test_the_laser_baselines_match_the_same_sums_in_numpy(hybrida):
    models = "compare.models=[learned,persistence,autoregression]"
    run = hybrida("compare", "experiment=laser", models, "compare.burn_in=30", "out=A", quick=True)
    y = np.loadtxt(sample_path("laser"), delimiter=",", skiprows=1)[:, 1]
    windows = np.lib.stride_tricks.sliding_window_view(y - y[:8000].mean(), 26)
    train, test = windows[: 8000 - 25], windows[8000 - 25 :]
    weights = np.linalg.lstsq(train[:, :-1], train[:, -1])[0]
    for name, predicted in {
        "persistence": test[:, -2],
        "autoregression": test[:, :-1] @ weights,
    }.items():
        expected = np.mean((predicted - test[:, -1]) ** 2) / y[8000:].var()
        assert run.metrics[f"{name}/one_step_nmse"] == pytest.approx(expected)


def test_test_rows_reach_neither_training_nor_tuning(hybrida):
    y = np.sin(np.arange(200.0))
    for name, values in {"a": y, "b": np.concatenate([y[:160], 9 + y[160:]])}.items():
        np.savetxt(f"{name}.csv", values, header="y", comments="")
        options = [f"data.path={name}.csv", f"out={name}", "compare.models=[learned]"]
        hybrida("compare", "experiment=series", *options, "tuning.search=[model_noise]", quick=True)
    assert Path("a/model.pt").read_bytes() == Path("b/model.pt").read_bytes()


@pytest.mark.slow
def test_any_models_methods_and_seeds_can_be_compared(hybrida):
    lists = ["compare.models=[physical,cnn,oracle]", "compare.methods=[kalman]"]
    both = hybrida(
        "compare", "experiment=advection", *lists, "compare.seeds=[0,1]", "out=A", quick=True
    )
    each = [
        hybrida(
            "compare", "experiment=advection", *lists, f"seed={seed}", f"out={seed}", quick=True
        )
        for seed in (0, 1)
    ]
    for key in ("cnn/analysis_rmse", "physical/kalman/analysis_rmse", "oracle/forecast_rmse"):
        assert both.metrics[key] == pytest.approx(np.mean([run.metrics[key] for run in each]))
    assert "oracle (a bound" in both.out


@pytest.mark.parametrize(
    ("learner", "steps"), [("enkf", 50), pytest.param("var4d", 200, marks=pytest.mark.slow)]
)
def test_a_wrong_advection_speed_is_recovered(hybrida, learner, steps):
    small = ["model.n=16", "twin.observed=1", "twin.times=800", "twin.spin_up=200"]
    small += [
        f"training.steps={steps}",
        "training.lr=0.04",
        "training.rows=4",
        "tuning.half_width=4",
    ]
    run = hybrida(
        "train", "experiment=advection_speed", f"learner={learner}", *small, "out=A", quick=True
    )
    assert run.metrics["learned/speed"] == pytest.approx(1.0, rel=0.01)
