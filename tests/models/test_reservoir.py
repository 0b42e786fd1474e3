import math

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.models import Reservoir
from tests.methods.linear import seeded


def rocks(*shape):
    return 2 * torch.randn(shape, generator=seeded(), dtype=torch.float64)


def test_a_linear_flood_follows_buckley_and_leverett():
    n, ratio = 200, 2.0
    model = Reservoir((1, n), 0.0, [(0, 0)], [(0, n - 1)], viscosity_ratio=ratio, dt=0.4)
    saturation = model(torch.zeros(n, dtype=torch.float64))
    levels = torch.linspace(1, (1 + ratio) ** -0.5, 2000, dtype=torch.float64)  # down to the shock
    reach = 0.4 * 2 * ratio * levels * (1 - levels) / (ratio * levels**2 + (1 - levels) ** 2) ** 2
    places = (torch.arange(n) + 0.5) / n
    exact = torch.cat([levels, torch.zeros(1)])[torch.searchsorted(reach, places.double())]
    assert (saturation - exact).abs().mean() < 0.007


def test_the_pressure_is_that_of_resistances_in_series():
    rock = rocks(6)
    model = Reservoir((6, 1), rock, [(0, 0)], [(5, 0)], viscosity_ratio=3.0)
    resistance = 3 / rock.exp()
    well = resistance[-1] * math.log(20) / (2 * math.pi)
    expected = resistance.sum() - (resistance[0] + resistance[-1]) / 2 + well
    assert_close(model.wells(0 * rock), torch.stack([1 + 0 * well, 0 * well, expected]))


def test_fluids_are_conserved_and_saturations_stay_in_range_in_rough_rock():
    model = Reservoir((5, 6), rocks(3, 30), dt=0.01)
    assert model.substeps == 1  # so that the rates hold for a whole call
    saturation = hd.rollout(lambda x, _: model(x), torch.zeros(3, 30, dtype=torch.float64), 80)
    data = model.history(model.log_permeability, 80)
    assert_close(data[..., :8].sum(-1), torch.ones(3, 80, dtype=torch.float64))
    assert_close(saturation[:, -1].mean(-1), 0.01 * data[:, :-1, :4].sum((-2, -1)))
    assert_close(model.wells(saturation[:, -1]), data[:, -1])
    flooded = Reservoir((5, 6), rocks(3, 30), dt=3.0)(saturation[:, 0])
    assert flooded.min() >= 0 and flooded.max() <= 1


def test_transposing_the_field_transposes_the_flood():
    rock, start = rocks(4, 6), torch.zeros(24, dtype=torch.float64)
    wide = Reservoir((4, 6), rock.flatten(), [(1, 2)], [(3, 5), (0, 0)], dt=0.3)
    tall = Reservoir((6, 4), rock.T.flatten(), [(2, 1)], [(5, 3), (0, 0)], dt=0.3)
    assert_close(wide(start).view(4, 6), tall(start).view(6, 4).T)


def test_gradient_matches_finite_differences():
    model = Reservoir((3, 4), dt=0.2)
    rock = (rocks(2, 12) / 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda k: model.history(k, 4), rock, fast_mode=True)


def test_serves_as_a_state_space_in_float32():
    model = Reservoir((4, 4), rocks(16), dt=0.1)
    prior = hd.Gaussian(torch.full((16,), 0.2), 0.01)
    system = hd.StateSpace(model, model.wells, prior=prior, obs_noise=0.01)
    _, y = hd.simulate(system, 3, generator=seeded())
    assert hd.ETKF(5)(system, y, generator=seeded()).mean.dtype == torch.float32


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("whole cells", {"producers": [(0, 4)]}),
        ("share a cell", {"injectors": [(0, 0)]}),
        ("Flatten", {"log_permeability": torch.zeros(4, 4)}),
    ],
)
def test_a_mistake_is_named(message, options):
    with pytest.raises(hd.InputError, match=message):
        Reservoir((4, 4), **options)
