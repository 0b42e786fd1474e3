import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import hybrida as hd
from hybrida.methods.ensemble.analysis import chain
from tests.methods.contract import Case, Contract, cases
from tests.methods.ensemble.problems import analyse, draw, exact, members_of
from tests.methods.linear import Linear, seeded


class TestContract(Contract):
    case = cases(
        Case("enkf", lambda k: hd.EnKF(5, k), lambda: hd.EnKF(40_000), 0.05, random=True),
        Case("etkf", lambda k: hd.ETKF(5, k, rotate=True), lambda: hd.ETKF(40_000), 0.05),
        Case("denkf", lambda k: hd.DEnKF(5, k)),
        Case("tapered enkf", lambda k: hd.EnKF(5, k, hd.GaspariCohn(k)), random=True),
        Case("tapered denkf", lambda k: hd.DEnKF(5, k, hd.GaspariCohn(k))),
        Case("serial", lambda k: hd.SerialEnKF(5, k), exact(hd.SerialEnKF), model_noise=False),
        Case("tapered serial", lambda k: hd.SerialEnKF(5, k, hd.GaspariCohn(k))),
        Case("enkfn", lambda k: hd.EnKFN(5, k), lambda: hd.EnKFN(40_000), 0.05),
        Case("enoi", lambda k: hd.EnOI(5, k, hd.GaspariCohn(k), spin_up=2)),
    )


@pytest.mark.parametrize("members", [4, 7, 12], ids=["fewer", "as many", "more"])
@pytest.mark.parametrize(
    "step", [hd.enkf_analysis, hd.denkf_analysis, hd.etkf_analysis, hd.serial_analysis]
)
def test_step_gives_the_kalman_mean_and_likelihood_of_its_sample(step, members):
    linear = Linear.random(n=5, m=7)
    ensemble = torch.randn(members, 5, generator=seeded(), dtype=torch.float64)
    y = linear.observations()[1]
    mean, var, evidence = linear.but(mean=ensemble.mean(0), cov=ensemble.T.cov()).smoothed(y[None])
    analysis = step(ensemble, ensemble @ linear.operator.T, hd.Observation.of(y, linear.obs_noise))
    assert_close(analysis.ensemble.mean(0), mean[0])
    assert_close(analysis.log_likelihood, evidence)
    if step in (hd.etkf_analysis, hd.serial_analysis):
        assert_close(analysis.ensemble.var(0), var[0])


def test_denkf_converges_to_the_kalman_filter_where_the_gain_is_small():
    linear = Linear.random()
    linear = linear.but(obs_noise=100 * linear.obs_noise)
    y = linear.observations()
    estimate = hd.DEnKF(40_000)(linear.system(), y, generator=seeded())
    found = estimate.mean, estimate.var, estimate.log_likelihood
    assert_close(found, linear.filtered(y), atol=0.05, rtol=0)


def test_tapered_analysis_is_the_kalman_update_with_the_tapered_covariance():
    n, y = 12, torch.randn(1, 4, generator=seeded(1), dtype=torch.float64)
    ensemble = torch.randn(5, n, generator=seeded(), dtype=torch.float64)
    linear = Linear.random(n, m=4).but(operator=torch.eye(n).double()[::3], model_noise=None)
    linear = linear.but(dynamics=torch.eye(n).double(), mean=ensemble.mean(0))
    taper = hd.GaspariCohn(2.0)
    state = hd.State(1, {"ensemble": ensemble})
    estimate = hd.DEnKF(5, localization=taper)(linear.system(), y, state=state)
    cov = ensemble.T.cov() * taper(hd.Ring(n).distances())
    mean, _, evidence = linear.but(cov=cov).smoothed(y)
    assert_close((estimate.mean, estimate.log_likelihood), (mean, evidence))


def test_gaspari_cohn_has_its_published_values():
    found = hd.GaspariCohn(2.0)(torch.tensor([0.0, 1, 2, 3, 4, 9], dtype=torch.float64))
    assert found.tolist() == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


def test_rotation_keeps_mean_and_covariance_and_moves_the_members():
    ensemble = torch.randn(6, 3, generator=seeded(), dtype=torch.float64)
    rotated = hd.rotate(ensemble, seeded(1))
    assert_close((rotated.mean(0), rotated.T.cov()), (ensemble.mean(0), ensemble.T.cov()))
    assert (rotated - ensemble).abs().max() > 0.5


@pytest.mark.parametrize("members", [5, 30])
@pytest.mark.parametrize("method", [hd.EnKF, hd.DEnKF, hd.ETKF, hd.SerialEnKF, hd.EnKFN])
def test_float32_survives_a_spread_far_above_the_noise(method, members):
    prior = hd.Gaussian(torch.zeros(2), 1e8)
    system = hd.StateSpace(lambda x: x, lambda x: x.tile(5), prior=prior, obs_noise=1.0)
    y = torch.tensor([[3.0, -2.0] * 5])
    assert_close(method(members)(system, y, generator=seeded()).mean, y[:, :2], atol=0.02, rtol=0)


def test_denkf_overstates_the_variance_by_a_quarter_of_the_squared_gain():
    ensemble = torch.randn(9, 1, generator=seeded(), dtype=torch.float64)
    prior, gain = ensemble.var(), ensemble.var() / (ensemble.var() + 2)
    analysis = hd.denkf_analysis(ensemble, ensemble, hd.Observation.of(torch.ones(1).double(), 2.0))
    assert_close(analysis.ensemble.var(), (1 - gain) * prior + gain**2 * prior / 4)


@pytest.mark.parametrize("localization", [None, hd.DistanceCutoff(9)])
def test_enoi_is_the_kalman_update_with_its_scaled_fixed_covariance(localization):
    linear, states = Linear.random(), draw(6, 3)
    y = linear.observations()
    estimate = hd.EnOI(states, 0.4, localization)(linear.system(), y)
    for row in (0, 1, 4):
        fixed = linear.but(mean=estimate.forecast_mean[row], cov=0.4 * states.T.cov())
        mean, _, evidence = fixed.smoothed(y[row : row + 1])
        assert_close((estimate.mean[row], estimate.log_likelihoods[row]), (mean[0], evidence))
    assert_close(estimate.forecast_mean[1:], estimate.mean[:-1] @ linear.dynamics.T)


def test_serial_taper_scales_the_gain_of_a_single_observation():
    ensemble, y, taper, ring = draw(5, 8), draw(1, seed=1), hd.GaspariCohn(1.5), hd.Ring(8)
    tapered, whole = (
        members_of(analyse(hd.SerialEnKF(5, 1.0, each), ensemble, y, hd.Selection([2]), 1.0, ring))
        for each in (taper, None)
    )
    assert_close(tapered - ensemble, (whole - ensemble) * taper(ring.distances()[2]))


@pytest.mark.parametrize(("r", "columns"), [(1, 900), (40, 900), (40, 2)])
def test_chain_takes_the_cheaper_order(r, columns):
    left, middle, right = draw(r, 8), draw(8, 40), draw(40, columns)
    counts = []
    for product in (chain, lambda a, b, c: a @ b @ c, lambda a, b, c: a @ (b @ c)):
        with FlopCounterMode(display=False) as counter:
            product(left, middle, right)
        counts.append(counter.get_total_flops())
    assert counts[0] == min(counts[1:]) > 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hd.LETKF(5, localization=3.0), r"GaspariCohn\(3.0\)"),
        (lambda: hd.ETKF(5, [1.0, 1.1]), "one factor"),
        (lambda: hd.ETKF(5, [hd.SpuriousInflation(), hd.InnovationInflation()]), "keep one"),
        (lambda: hd.ETKF(5, inversion="subspace"), "SubspaceInversion"),
        (lambda: hd.ETKF(5, sampling="variance"), "take a Sampling"),
        (lambda: hd.EnKF(5, 1.0, hd.GaspariCohn(2), inversion=hd.PseudoInversion()), "is global"),
        (lambda: hd.SerialEnKF(5, 1.0, hd.DistanceCutoff(2)), "no domains"),
        (lambda: hd.EnKS(5, scheme="letkf"), "one of etkf"),
        (lambda: hd.IEnKS(5, 1, shift=3), "skip observations"),
        (lambda: hd.EnOI(torch.ones(3)), r"\(members, n\)"),
        (lambda: hd.CorrelationCutoff(20), "is a correlation"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(hd.InputError, match=message):
        build()
