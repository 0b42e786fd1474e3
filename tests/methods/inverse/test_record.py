"""ESMDA and EnRML on the record of a state-space model."""

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, cases
from tests.methods.linear import seeded

KINDS = pytest.mark.parametrize("kind", [hd.ESMDA, hd.EnRML])
SAMPLED = {"tolerance": 0.15, "smoother": True, "random": True, "split": 4}


class TestContract(Contract):
    case = cases(
        Case(
            "esmda",
            lambda knob: hd.ESMDA(2, hd.GaspariCohn(knob), members=5, window=2, inflation=knob),
            lambda: hd.ESMDA(members=3000),
            **SAMPLED,
        ),
        Case(
            "enrml",
            lambda knob: hd.EnRML(2, members=5, window=2, inflation=knob, tolerance=1e-12),
            lambda: hd.EnRML(members=3000),
            **SAMPLED,
        ),
    )


class Decay(hd.ODE):
    def __init__(self, rate):
        super().__init__(1, 0.25)
        self.rate = torch.nn.Parameter(torch.tensor(rate), requires_grad=False)

    def tendency(self, x, inputs):
        return inputs - self.rate * x


@KINDS
def test_parameters_and_first_state_match_the_posterior_on_a_grid(kind):
    times, inputs = torch.linspace(0, 1.5, 12).double() ** 2, torch.ones(12, 1)

    def exact(first, rate):
        return 1 / rate + (first - 1 / rate) * (-rate * times).exp()

    y = exact(3.0, 1.4) + 0.1 * torch.randn(12, generator=seeded(3), dtype=torch.float64)
    first, log_rate = torch.cartesian_prod(torch.linspace(2, 4, 201), torch.linspace(-1, 1, 201)).T
    misfit = (exact(first[:, None], log_rate.exp()[:, None]) - y).square().sum(-1) / 0.01
    weights = (-(misfit + (first - 2) ** 2 + log_rate**2 / 0.25) / 2).softmax(0)

    system = hd.StateSpace(Decay(1.0), prior=hd.Gaussian([2.0], 1.0), obs_noise=0.01)
    unknowns = {"dynamics.rate": hd.Unknown(0.25, positive=True)}
    method = hd.Augmented(kind(8, members=400, keep_ensemble=True), unknowns)
    estimate = method(system, y[:, None], inputs=inputs, times=times, generator=seeded())
    found = estimate.ensemble[0, :, 0], estimate.extras["dynamics.rate_ensemble"][0].log()
    for draws, values in zip(found, (first.double(), log_rate.double()), strict=True):
        mean = weights @ values
        std = (weights @ (values - mean) ** 2).sqrt()
        assert abs(draws.mean() - mean) < 0.3 * std and 0.8 < draws.std() / std < 1.25


@KINDS
def test_members_whose_run_fails_are_replaced(kind):
    prior = hd.Gaussian(torch.tensor([1.0]).double(), 0.25)
    system = hd.StateSpace(lambda x: x.sqrt().square(), prior=prior, obs_noise=1.0)
    with pytest.warns(RuntimeWarning, match="replaced members"):
        estimate = kind(members=2000)(system, torch.full((4, 1), 3.0), generator=seeded())
    assert_close(estimate.mean, torch.full((4, 1), 2.0).double(), atol=0.1, rtol=0)


def test_what_only_an_inverse_problem_has_is_refused():
    system = hd.StateSpace(lambda x: x, prior=hd.Gaussian([0.0], 1.0), obs_noise=1.0)
    with pytest.raises(hd.InputError, match="positive=True"):
        hd.ESMDA(bounds=(0, None))(system, [[1.0]])
    with pytest.raises(hd.InputError, match="must be a taper"):
        hd.ESMDA(2, [[1.0]])(system, [[1.0]])
    with pytest.raises(hd.InputError, match=r"call method\(system, y\)"):
        hd.ESMDA()(system, torch.zeros(5, 1), [1.0], 1.0)
