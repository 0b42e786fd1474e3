import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, cases
from tests.methods.ensemble.problems import analyse, draw, lorenz96
from tests.methods.linear import seeded


def every_kind(knob):
    fixed = [knob, hd.AdditiveInflation(knob / 10), hd.RelaxationInflation(knob / 2)]
    return [*fixed, hd.SpuriousInflation(6)]


class TestContract(Contract):
    case = cases(
        Case("every kind", lambda k: hd.EnKS(5, 1, every_kind(k)), smoother=True),
        Case("by innovations", lambda k: hd.ETKF(5, hd.InnovationInflation(k, rate=0.3))),
    )


def test_additive_inflation_adds_its_covariance_and_keeps_the_mean():
    ensemble, added = draw(40_000, 2), torch.tensor([0.5, 2.0]).double()
    estimate = analyse(hd.ETKF(40_000, hd.AdditiveInflation(added)), ensemble, draw(2))
    assert_close(estimate.predicted_mean[0], ensemble.mean(0))
    assert_close(estimate.predicted_var[0], ensemble.var(0) + added, atol=0.05, rtol=0)


def test_relaxation_interpolates_between_the_two_spreads():
    ensemble, y = draw(6, 4), draw(4, seed=1)
    ensemble[:, 0] = 3.0
    plain = analyse(hd.ETKF(6), ensemble, y)
    relaxed = analyse(hd.ETKF(6, hd.RelaxationInflation(0.7)), ensemble, y)
    assert_close(relaxed.mean, plain.mean)
    assert_close(relaxed.var.sqrt(), 0.3 * plain.var.sqrt() + 0.7 * ensemble.std(0))


def test_spurious_inflation_restores_the_spread_of_unrelated_variables():
    # Five perfect observations take five of the 20 degrees of freedom of every variable.
    ensemble, y, observe = draw(21, 3000), draw(5, seed=1), hd.Selection(range(5))
    estimate = analyse(hd.ETKF(21, hd.SpuriousInflation()), ensemble, y, observe, 1e-8)
    assert estimate.extras["inflation"].item() == pytest.approx((20 / 15) ** 0.5, abs=0.01)
    assert estimate.var[0, 5:].mean() == pytest.approx(ensemble.var(0).mean().item(), abs=0.02)


def test_innovations_find_the_factor_that_a_model_error_calls_for():
    # The truth's spread is twice the ensemble's, which is drawn afresh at every row.
    prior = hd.Gaussian(torch.zeros(10), 1.0)
    system = hd.StateSpace(torch.zeros_like, prior=prior, obs_noise=1.0, model_noise=1.0)
    _, y = hd.simulate(system.replace(model_noise=4.0), 150, 8, seeded())
    estimate = hd.DEnKF(100, hd.InnovationInflation(rate=0.5))(system, y, generator=seeded(1))
    assert estimate.extras["inflation"][:, 100:].mean() == pytest.approx(2, abs=0.1)


def test_finite_size_factor_minimises_the_dual_cost_even_with_two_minima():
    def cost(v, spread, y):
        retained = 1 - spread / (1 + spread) / 5
        correction = (24 / 25) ** (retained / 2)
        return y**2 / (1 + v * spread) + 4.8 / correction / v + 5 * correction * v.log()

    grid = torch.linspace(-1, 11, 200_000, dtype=torch.float64).exp()
    unit = hd.Sampling("variance")(hd.Diagonal(1.0), draw(5, 1), seeded())
    for spread, y in [(1.0, 0.2), (1.0, 4.0), (0.01, 5.0), (0.01, 8.0)]:
        v = grid[cost(grid, spread, y).argmin()].item()
        estimate = analyse(hd.EnKFN(5), unit * spread**0.5, torch.tensor([y]).double())
        assert estimate.var.item() == pytest.approx(v * spread / (1 + v * spread), rel=1e-4)


def test_adaptive_schemes_keep_a_small_ensemble_on_track_where_none_fails():
    system, truth, y = lorenz96(250, (2,))

    def error(method):
        return hd.scores.rmse(method(system, y, generator=seeded()).mean, truth, 150).mean()

    assert error(hd.ETKF(18)) > 1
    assert error(hd.EnKFN(18)) < 0.45
    assert error(hd.ETKF(18, hd.InnovationInflation(1.05, rate=0.1, least=1.03))) < 0.45
