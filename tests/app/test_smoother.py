"""The smoother that `method=smoother` picks has error bars of the right width."""

import pytest
import torch

import hybrida as hd
from hybrida.workflow.config.options import _smoother
from tests.methods.linear import seeded


class VanDerPol(hd.ODE):
    def tendency(self, x):
        u, v = x.unbind(-1)
        return torch.stack([v, (1 - u * u) * v - u], -1)


def test_its_spread_is_its_error_on_a_noisy_van_der_pol():
    prior = hd.Gaussian(torch.tensor([2.0, 0.0]).double(), 0.1)
    system = hd.StateSpace(VanDerPol(2, 0.1), prior=prior, obs_noise=0.09, model_noise=0.02)
    truth, y = hd.simulate(system, 80, (16,), seeded())

    def error_over_spread(members):
        estimate = hd.EnKS(members, 10)(system, y, generator=seeded(1))
        return ((estimate.mean - truth).square().mean() / estimate.var.mean()).sqrt().item()

    chosen = _smoother({"_target_": "hybrida.ETKF", "members": "${tuning.members}"}, 10, 16)
    assert error_over_spread(chosen["members"]) == pytest.approx(1, abs=0.08)
    assert error_over_spread(16) > 1.2
