"""The models of the real records, against closed forms and their balances of water."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import hybrida as hd
from hybrida.models import CascadedTanks, Catchment, Duffing, RechargeOscillator
from tests.methods.linear import seeded


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_the_tanks_settle_where_torricellis_law_puts_them():
    model = CascadedTanks(pump=0.04, drain=(0.05, 0.08), leak=(0.0, 0.0), offset=1.0)
    x = hd.rollout(model, tensor(5, 5), 400, inputs=torch.full((400, 1), 3.0))[-1]
    assert_close(x, tensor(1 + (0.12 / 0.05) ** 2, (0.12 / 0.08) ** 2), atol=0.01, rtol=0)


def test_a_full_upper_tank_spills_into_the_lower():
    model = CascadedTanks(pump=0.1, drain=(0.0, 0.0), leak=(0.0, 0.0), spill=0.5)
    assert_close(model(tensor(3, 9), tensor(5)), tensor(3.5, 10))


def test_a_catchment_loses_no_water_and_holds_its_snow_until_the_thaw():
    model = Catchment(slow=1e15, crop=1e-15)
    rain = 20 * torch.rand(60, generator=seeded(), dtype=torch.float64)
    weather = torch.stack([rain, torch.arange(60).ge(20) * 40.0 - 20, rain * 0 + 1], -1)
    x = hd.rollout(model, tensor(0, 0, 50, 0), 60, inputs=weather)
    assert_close(x[1:, 0] + 50 - x[1:, 2] + x[1:, 3], rain.cumsum(0)[:-1])
    assert x[20, 3] == pytest.approx(rain[:20].sum()) and x[-1, 3] == 0 and (x >= 0).all()
    with pytest.raises(hd.InputError, match="precipitation, temperature"):
        model(x, weather[:, :2])


@pytest.mark.parametrize("held", [True, False])
def test_duffing_follows_its_equation_under_a_held_or_a_smooth_force(held):
    def rates(t, x):
        force = math.sin(0.7 * t) if not held else 0.8
        return [x[1], 1.3**2 * (2 * force + 0.1 - x[0] - 0.5 * x[0] ** 3) - 0.2 * x[1]]

    t = 0.1 * torch.arange(100, dtype=torch.float64)
    exact = solve_ivp(rates, (0, 10), [0, 0], t_eval=t, rtol=1e-9, atol=1e-11).y[0]
    model = Duffing(0.1, 1, frequency=1.3, damping=0.2, hardening=0.5, gain=2, bias=0.1, held=held)
    u = torch.full_like(t, 0.8) if held else (0.7 * t).sin()
    x = hd.rollout(model, tensor(0, 0), 100, inputs=u)
    assert_close(x[:, 0].numpy(), exact, atol=2e-3 if held else 0.02, rtol=0)


def test_the_recharge_oscillator_turns_and_its_rates_follow_the_season():
    model = RechargeOscillator(3, 0.25, 4, integrator="rk4", growth=0.0, damping=0.0, depth=8.0)
    model.own[2, 2] = 0.3  # the third variable grows at 0.3 sin(2 pi t / 12)
    t = np.arange(20.0)
    season = np.exp(0.3 * 6 / np.pi * (1 - np.cos(np.pi * t / 6)))
    exact = np.stack([np.cos(0.13 * t), -8 * np.sin(0.13 * t), season], -1)
    assert_close(hd.rollout(model, tensor(1, 0, 1), 20).numpy(), exact, atol=1e-4, rtol=0)
