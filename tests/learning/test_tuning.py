import math

import hybrida as hd
from hybrida.learning.tuning import compass_search, prediction_loss
from tests.methods.linear import seeded


def test_the_search_finds_the_noise_that_made_the_observations():
    system = hd.StateSpace(
        lambda x: 0.9 * x, prior=hd.Gaussian([0.0], 1.0), obs_noise=1.0, model_noise=0.125
    )
    y = hd.simulate(system, 4000, generator=seeded())[1]

    def loss(factors):
        trial = system.replace(model_noise=factors["noise"])
        return prediction_loss(hd.KalmanFilter(), trial, y, lanes=100, warm_up=10)

    assert compass_search(loss, {"noise": 4.0}) == {"noise": 0.125}


def test_the_search_climbs_out_of_failure():
    found = compass_search(lambda f: f["a"] if f["a"] > 10 else math.inf, {"a": 4.0})
    assert found == {"a": 16}
