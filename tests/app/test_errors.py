"""A user's mistake gets one short message, no traceback, and a failing exit status."""

import pytest

L96 = "experiment=lorenz96"
SHORT = ("twin.times=200", "twin.spin_up=20", "twin.test_times=20", "compare.burn_in=5")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["frobnicate"], ["not a verb", "compare"]),
        (["train"], ["data.path=FILE"]),
        (["train", "experiment=lorenz69"], ["no experiment 'lorenz69'", "lorenz96"]),
        (["train", L96, "training.stesp=3"], ["training.stesp", "training.steps"]),
        (["train", L96, "+tuning.memebrs=3"], ["tuning.memebrs", "tuning.members"]),
        (["train", L96, "+surrogate.width=3"], ["Bilinear", "width"]),
        (["train", L96, "tuning.members=1"], ["members", "at least 2"]),
        (["train", L96, "training.steps=many"], ["steps", "whole number"]),
        (["train", L96, "data.noise_std=-1"], ["data.noise_std", "positive"]),
        (["train", L96, "data.path=absent.csv"], ["absent.csv"]),
        (["train", L96, "device=abacus"], ["device=abacus", "device=cpu"]),
        (["train", L96, "+trainer.devcies=2"], ["trainer", "devcies"]),
        (["train", L96, "lorenz"], ["key=value"]),
        (["compare", L96, "compare.models=[best]"], ["'best'", "physical"]),
        (["assimilate", L96, "method=etkf", "method.members=1"], ["at least 2"]),
        (["assimilate", L96, "model.dt=5"], ["finite", "time step"]),
        (["assimilate", "experiment=laser"], ["run=FOLDER"]),
        (["assimilate", "experiment=lorenz63", "data.sample=nile"], ["3"]),
        (["assimilate", "run=nowhere"], ["nowhere", "not a run"]),
        (["forecast", L96, "horizon=0"], ["horizon", "at least 1"]),
    ],
    ids=" ".join,
)
def test_mistake(hybrida, arguments, words):
    run = hybrida(*arguments, "tracker.mode=disabled", "tuning.rows=60", *SHORT, status=1)
    message = run.err[run.err.index("error: ") :]
    assert all(word in message for word in words), message
    assert "Traceback" not in run.err and len(message) < 500
