"""The experiments on public benchmarks, and the score of a free simulation."""

import numpy as np
import pandas as pd
import pytest
import torch

import hybrida as hd
from tests.data.test_benchmarks import write_well


@pytest.fixture
def tanks(tmp_path):
    """A file like the publisher's, from tanks whose constants are not the first guess."""
    rows = torch.arange(1024, dtype=torch.float64)
    u = torch.stack([3 + (rows / 17).sin(), 3 + (rows / 23).cos()]).unsqueeze(-1)
    truth = hd.models.CascadedTanks(pump=0.035, offset=1.5)
    y = hd.rollout(truth, torch.full((2, 2), 5.0).double(), 1024, inputs=u)[..., 0]
    y = y.numpy() + 0.02 * np.random.default_rng(0).standard_normal((2, 1024))
    columns = {"uEst": u[0, :, 0], "uVal": u[1, :, 0], "yEst": y[0], "yVal": y[1]}
    pd.DataFrame(columns).to_csv(tmp_path / "dataBenchmark.csv", index=False)
    return tmp_path / "dataBenchmark.csv"


def compared(path, models, experiment="tanks", steps=8):
    keys = {"experiment": experiment, "training": {"steps": steps, "checks": 1}}
    return hd.compare(path, compare={"models": models}, progress=False, **keys)


def test_a_simulation_of_one_record_runs_from_its_last_seen_row_on_the_inputs():
    u = np.random.default_rng(0).standard_normal(100)
    y = np.concatenate([[0], np.cumsum(u)[:-1]])
    y[90:] += 3  # a jump that the model cannot know of, unless it peeks
    table = pd.DataFrame({"y": y, "u": u})
    models = {"sum": {"physics": lambda x, inputs: x + inputs, "learner": None}}
    keys = {"inputs": ["u"], "noise_std": 1e-3, "tuning": {"search": []}, "progress": False}
    found = hd.compare(table, models, compare={"simulate": 5, "models": []}, **keys).table
    assert found["simulation_rmse"]["sum"] == pytest.approx(3 * (10 / 15) ** 0.5, rel=1e-3)
    assert found["simulation_nse"]["sum"] == pytest.approx(1 - 6 / y[85:].var(), rel=1e-3)
    with pytest.raises(hd.InputError, match="leaves no test row"):
        hd.compare(table, models, compare={"simulate": 20, "models": []}, **keys)


@pytest.mark.slow
def test_the_physics_simulates_its_own_tanks_to_the_noise_and_never_sees_the_test(tanks):
    first = compared(tanks, ["physical", "persistence"])
    table, errors = pd.read_csv(tanks), first.table["simulation_rmse"]
    assert errors["physical"] == pytest.approx(0.02, rel=0.3)
    assert errors["persistence"] == pytest.approx(
        ((table.yVal[50:] - table.yVal[49]) ** 2).mean() ** 0.5
    )
    assert "Free simulations" in first.report()
    table.loc[50:, "yVal"] += 1  # were any of it seen, the error would not grow by as much
    table.to_csv(tanks, index=False)
    assert compared(tanks, ["physical"]).table["simulation_rmse"]["physical"] == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.slow
def test_a_hybrid_starts_from_the_trained_physics_even_if_that_is_not_listed(tmp_path):
    write_well(tmp_path)
    hybrid = compared(tmp_path, ["hybrid"], "well", 2).fitted["hybrid"].system
    physical = compared(tmp_path, ["physical"], "well", 2).fitted["physical"].system
    found, wanted = hybrid.dynamics.system.dynamics.physics, physical.dynamics.system.dynamics
    torch.testing.assert_close(found.state_dict(), wanted.state_dict())
    assert wanted.slow() != hd.models.Catchment().slow()
