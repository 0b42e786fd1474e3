import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded


def ring(**parts):
    usual = {"dynamics": hd.models.Lorenz96(8), "prior": hd.Gaussian(torch.zeros(8), 1.0)}
    return hd.StateSpace(**usual | {"obs_noise": 1.0} | parts)


def test_simulation_has_the_moments_of_its_system():
    linear = Linear.random()
    truth, y = hd.simulate(linear.system(), 2, (50_000,), seeded())
    cov = linear.dynamics @ linear.cov @ linear.dynamics.T + linear.model_noise
    found = truth[:, 0].mean(0), truth[:, 1].T.cov(), (y - truth @ linear.operator.T)[:, 1].T.cov()
    assert_close(found, (linear.mean, cov, linear.obs_noise), atol=0.06, rtol=0)


def test_functions_that_ask_for_the_time_get_the_row_of_their_input():
    system = hd.StateSpace(
        lambda x, time: x + time,
        lambda x, time: x + 100 * time,
        prior=hd.Gaussian([0.0], 0.0),
        obs_noise=1e-12,
    )
    truth, y = hd.simulate(system, 4)
    assert truth.flatten().tolist() == [0, 0, 1, 3]
    assert y.flatten().tolist() == pytest.approx([0, 100, 201, 303], abs=1e-3)


def test_errors_may_differ_from_row_to_row():
    noise = hd.TimeVarying([[1.0], [3.0]])
    system = hd.StateSpace(lambda x: x, prior=hd.Gaussian([0.0], 1.0), obs_noise=noise)
    assert hd.KalmanFilter()(system, torch.zeros(2, 1)).var[-1] == pytest.approx(1 / (2 + 1 / 3))


def test_interpolation_is_exact_for_a_bilinear_field_and_wraps_on_a_ring():
    grid, places = hd.Grid((3, 4)), torch.tensor([[0.5, 2.25], [2.0, 3.0], [0.0, 0.1]]).double()

    def field(p):
        return 1 + 2 * p[:, 0] - p[:, 1] + p.prod(-1)

    assert_close(hd.Interpolation(grid, places)(field(grid.coordinates)), field(places))
    around = hd.Interpolation(hd.Ring(4), [3.25, -0.5])(torch.tensor([8.0, 0, 0, 4]))
    assert around.tolist() == [5, 6]


def test_any_operator_is_located_where_it_is_most_sensitive():
    system = ring(observe=lambda x: x[..., 1::3] ** 2, geometry=hd.Ring(8))
    assert system.obs_locations(torch.zeros(8)).flatten().tolist() == [1, 4, 7]


def test_distances_take_the_short_way_round():
    assert hd.Ring(5).distances()[0].tolist() == [0, 1, 2, 2, 1]
    assert hd.Grid((4, 5), (False, True)).distances()[0, -1] == pytest.approx(10**0.5)


def test_physical_parameters_are_frozen_until_asked_for():
    system = ring()
    y = hd.simulate(system, 3)[1]
    assert not hd.ETKF(5)(system, y).log_likelihood.requires_grad
    system.dynamics.forcing.requires_grad_()
    hd.ETKF(5)(system, y).log_likelihood.backward()
    assert system.dynamics.forcing.grad != 0


def test_numpy_observations_are_accepted_and_set_the_precision():
    assert hd.ETKF(5)(ring(), np.zeros((2, 8))).mean.dtype == torch.float64


Y = torch.zeros(3, 8)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: hd.ETKF(1), "members must be .* at least 2"),
        (lambda: hd.ETKF(5)(ring(), Y.T), r"shape \(8, 3\).*must be \(\.\.\., T, 8\)"),
        (lambda: hd.ETKF(5)(ring(), Y[0]), r"must be \(\.\.\., T, 8\)"),
        (lambda: hd.ETKF(5)(ring(), Y + torch.inf), "infinite.*NaN"),
        (lambda: hd.ETKF(5)(ring(obs_noise=0.0), Y), "obs_noise must be positive"),
        (lambda: hd.ETKF(5)(ring(obs_noise=[1.0, 2.0]), Y), "obs_noise has size 2"),
        (lambda: hd.ETKF(5)(ring(dynamics=lambda x: x[..., 1:]), Y), "dynamics turned"),
        (lambda: hd.ETKF(5)(ring(observe=lambda x: x[..., 0]), Y), "observe turned"),
        (lambda: hd.ETKF(5)(ring(dynamics=hd.models.Lorenz96()), Y), "has 40 variables"),
        (lambda: hd.ETKF(5)(ring(observe=hd.Selection([8])), Y), "start at 0"),
        (lambda: hd.DEnKF(5, 1.0, hd.GaspariCohn(2))(ring(), Y), "geometry"),
        (lambda: ring(dynamics=torch.eye(8)), "module or a function"),
        (lambda: ring(geometry=hd.Ring(9)), "geometry has size 9"),
        (lambda: hd.Interpolation(hd.Grid([4]), [3.5]), "outside the grid"),
    ],
)
def test_a_mistake_gets_its_cause_and_its_fix(mistake, message):
    with pytest.raises(hd.InputError, match=message):
        mistake()


def test_importing_loads_only_torch_and_numpy():
    heavy = ["pytorch_lightning", "hydra", "wandb", "xarray", "matplotlib", "pandas", "scipy"]
    code = f"import sys; from hybrida import *; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
