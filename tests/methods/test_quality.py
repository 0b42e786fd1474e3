import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, cases, outputs
from tests.methods.linear import Linear, seeded

FILTERS = {
    "kalman": hd.KalmanFilter(),
    "smoother": hd.KalmanSmoother(),
    "sparse": hd.SparseKalmanSmoother(),
    "unscented": hd.UnscentedKalmanFilter(),
    "reduced": hd.ReducedRankFilter(3),
    "oi": hd.OptimalInterpolation(),
    "enkf": hd.EnKF(20, hd.InnovationInflation(), inversion=hd.SubspaceInversion()),
    "letkf": hd.LETKF(20, localization=hd.GaspariCohn(2.0), rotate=True),
    "enks": hd.EnKS(20, lag=2),
    "particle": hd.ParticleFilter(50),
    "flow": hd.ParticleFlow(10),
}


class TestContract(Contract):
    case = cases(
        Case(
            "screened",
            lambda knob: hd.QualityControl(hd.LETKF(5, knob, hd.GaspariCohn(knob)), 50),
            lambda: hd.QualityControl(hd.KalmanFilter()),
            correlated=False,
            random=True,
        )
    )


@pytest.mark.parametrize("method", FILTERS.values(), ids=FILTERS)
def test_a_gross_error_is_listed_and_acts_as_a_gap(method):
    linear = Linear.random(correlated=False)
    clean = linear.observations(batch=(2,))
    spoilt = clean.clone()
    spoilt[1, 3, 0], clean[1, 3, 0] = 1e30, torch.nan
    screened = hd.QualityControl(method, 8.0)(linear.system(), spoilt, generator=seeded())
    assert screened.extras["rejected"].nonzero().tolist() == [[1, 3, 0]]
    assert_close(outputs(screened), outputs(method(linear.system(), clean, generator=seeded())))


def test_departures_of_good_observations_are_standard_normal():
    linear = Linear.random()
    _, y = hd.simulate(linear.system(), 5, (1000,), seeded())
    extras = hd.QualityControl(hd.KalmanFilter())(linear.system(), y).extras
    assert extras["departure"].std() == pytest.approx(1, abs=0.03)
    assert not extras["rejected"].any()


def test_a_window_is_pointed_to_robust_costs():
    with pytest.raises(hd.InputError, match="Huber"):
        hd.QualityControl(hd.Var4D(3))
