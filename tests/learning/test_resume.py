import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida import learning
from tests.methods.linear import seeded

SOLVER = hd.GaussNewton(iterations=2)
OBJECTIVES = {
    "enkf": lambda: learning.FilterLikelihood(hd.ETKF(5, rotate=True)),
    "kalman": lambda: learning.FilterLikelihood(hd.KalmanFilter()),
    "var4d": lambda: learning.AnalysisForecast(hd.Var4D(2, hd.Diagonal(1.0, True), solver=SOLVER)),
    "weak_var4d": lambda: learning.AnalysisForecast(hd.WeakVar4D(2, form="state", solver=SOLVER)),
    "em": lambda: learning.ExpectationMaximisation(hd.EnKF(5), repeats=3),
    "online": lambda: learning.Online(hd.EnKF(5), members=8),
    "self_tuning": lambda: learning.SelfTuning(hd.LETKF(5, 1.1, hd.GaspariCohn(1.0))),
    "naive": learning.Regression,
    "horizon": lambda: learning.ForecastLikelihood(hd.ETKF(5), 3),
    "least_squares": lambda: learning.LevenbergMarquardt(starts=4, halving=3),
}
Y = torch.randn(36, 2, generator=seeded())
# The stop falls inside a pass and between the repeats of EM, and a new pass begins after it.
RECIPE = learning.Recipe(steps=12, lanes=2, rows=3, warm_up=4, checks=3)


class Stop(Exception):
    pass


def stop(step, losses):
    if step == 6:
        raise Stop


def train(name, recipe=RECIPE, **options):
    system = hd.StateSpace(
        hd.surrogates.Linear(2, form="step"),
        prior=hd.Gaussian(torch.zeros(()).expand(2), 1.0),
        obs_noise=hd.Diagonal(1.0, learn=True),
        model_noise=hd.Diagonal(1.0, learn=True),
        geometry=hd.Ring(2),
    )
    objective = OBJECTIVES[name]()
    history = learning.fit(system, objective, Y, recipe, **options)
    return history, [system.state_dict(), objective.state_dict()]


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "run.ckpt").write_bytes(b"half a file")
    with pytest.raises(hd.InputError, match=r"run\.ckpt is missing or damaged"):
        train("naive", checkpoint=tmp_path / "run.ckpt")


def test_the_steps_need_not_be_a_multiple_of_the_checks():
    assert train("naive", learning.Recipe(steps=5, rows=3, checks=3))[0].steps == [2, 4, 5]


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_stopped_run_resumes_bit_for_bit(name, tmp_path):
    history, weights = train(name, checkpoint=tmp_path / "whole.ckpt")
    with pytest.raises(Stop):
        train(name, checkpoint=tmp_path / "run.ckpt", listener=stop)
    steps = []
    again, resumed = train(
        name, checkpoint=tmp_path / "run.ckpt", listener=lambda step, _: steps.append(step)
    )
    assert (steps[0], again) == (5, history)
    assert_close(resumed, weights, rtol=0, atol=0)
    # The best weights may date from before the stop, so the last ones are compared too.
    last, whole = (torch.load(tmp_path / f"{each}.ckpt") for each in ("run", "whole"))
    assert last["global_step"] == history.steps[-1] > 6
    assert_close(last["state_dict"], whole["state_dict"], rtol=0, atol=0)
