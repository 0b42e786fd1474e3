import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded


def test_each_row_conditions_the_forecast_or_the_climatology():
    linear = Linear.random()
    y, background = linear.observations(), 2 * linear.model_noise
    climate = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    for climatology in (None, climate):
        estimate = hd.OptimalInterpolation(background, climatology)(linear.system(), y)
        for time in (1, 3):
            forecast = linear.dynamics @ estimate.mean[time - 1]
            static = linear.but(mean=forecast if climatology is None else climate, cov=background)
            found = estimate.mean[[time]], estimate.var[[time]], estimate.log_likelihoods[time]
            assert_close(found, static.smoothed(y[[time]]))


@pytest.mark.parametrize("radius, nearest", [(2, None), (None, 3), (3, 2), (0.5, 1), (99, None)])
def test_each_variable_is_conditioned_on_its_own_observations(radius, nearest):
    places = torch.tensor([0, 1, 2, 4, 7, 8])
    linear = Linear.random(n=10, m=6).but(operator=torch.eye(10).double()[places])
    y = torch.randn(1, 6, generator=seeded(), dtype=torch.float64)
    y[0, 1] = torch.nan
    estimate = hd.OptimalInterpolation(radius=radius, nearest=nearest)(linear.system(), y)
    for i in range(10):
        distance = [min((i - p) % 10, (p - i) % 10) for p in places.tolist()]
        usable = [j for j in range(6) if j != 1 and distance[j] <= (radius or 10)]
        chosen = sorted(usable, key=distance.__getitem__)[:nearest]
        own = torch.full_like(y, torch.nan)
        own[0, chosen] = y[0, chosen]
        mean, var = linear.smoothed(own)[:2] if chosen else (linear.mean, linear.cov.diag())
        assert_close((estimate.mean[0, i], estimate.var[0, i]), (mean.view(-1)[i], var.view(-1)[i]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"background": [1.0, 1.0]}, "background has size 2"),
        ({"climatology": [1.0, 1.0]}, "climatology must"),
        ({"radius": 1}, "geometry"),
    ],
)
def test_mistakes_are_named(options, message):
    linear = Linear.random()
    with pytest.raises(hd.InputError, match=message):
        hd.OptimalInterpolation(**options)(
            linear.system().replace(geometry=None), linear.observations()
        )
