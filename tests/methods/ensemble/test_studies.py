"""Short seeded versions of the studies under experiments/."""

import dataclasses

import pytest
import torch

import hybrida as hd
from experiments import advection, benchmarks, ensemble_parameter, ensemble_smoothers
from tests.methods.linear import seeded

LORENZ96 = dataclasses.replace(benchmarks.LORENZ96, spin_up=100, burn_in=60)


@pytest.mark.parametrize(
    ("method", "reference"),
    [(hd.LETKF(7, 1.04, hd.GaspariCohn(7.28), rotate=True), 0.22), (hd.EnKS(28, 10, 1.02), 0.114)],
    ids=["letkf", "enks"],
)
def test_lorenz96_is_near_its_reference(method, reference):
    scores = benchmarks.errors(method, LORENZ96, smoothed=True, runs=2, cycles=120)
    assert scores.mean() == pytest.approx(reference, rel=0.25)


def test_square_root_with_improved_sampling_beats_the_plain_enkf_on_advection():
    case = advection.twin(runs=2)
    plain, best = (
        advection.residual(advection.assimilate(advection.EXPERIMENTS[name][1], case), case.truth)
        for name in "BG"
    )
    assert 0.45 < best.mean() < plain.mean() - 0.05 < 0.9


def test_enks_beats_enkf_which_beats_the_ensemble_smoother_on_lorenz63():
    truth, estimates = ensemble_smoothers.compare(runs=3, members=40, rows=71)
    smoother, enkf, _, enks = (hd.scores.rmse(e.mean, truth).mean() for e in estimates.values())
    assert enks < enkf < smoother


@torch.no_grad()
def test_the_unknown_drift_gets_its_exact_posterior_variance():
    y = ensemble_parameter.observations(seeded())
    estimate = hd.EnKF(2000)(ensemble_parameter.case("C0"), y, generator=seeded(1))
    assert estimate.var[-1, 1] == pytest.approx(0.0278, rel=0.1)
