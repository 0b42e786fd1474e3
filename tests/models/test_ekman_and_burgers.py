import torch
from torch.testing import assert_close

import hybrida as hd


def test_ekman_steady_state_is_the_classical_spiral():
    model = hd.models.Ekman(200, 200.0)
    rate = (1j * model.coriolis / model.diffusion).sqrt()
    stress = model.drag * model.wind.norm() * torch.complex(*model.wind)
    spiral = stress / (model.diffusion * rate) * torch.exp(-rate * model.depths)
    assert_close(model.steady_state(), torch.cat([spiral.real, spiral.imag]), atol=3e-4, rtol=0)


def test_ekman_step_integrates_its_tendency():
    model = hd.models.Ekman(5, dt=60.0, steps=60, diffusion=[0.03, 0.02, 0.02, 0.01])
    x = torch.linspace(-0.1, 0.2, 20, dtype=torch.float64).view(2, 10)
    assert_close(model(x), hd.ODE.advance(model, x))


def test_burgers_follows_a_travelling_front_to_second_order():
    def front(x, t):
        return 0.5 - 0.5 * torch.tanh((x - 0.8 - 0.5 * t) / (4 * 0.05))

    def error(cells):
        t = torch.linspace(0, 0.4, 41, dtype=torch.float64)
        model = hd.models.Burgers(cells - 1, 0.05, 0.005, 2, left=front(0, t), right=front(1, t))
        last = hd.rollout(model, front(model.places, 0), 41)[-1]
        return (last - front(model.places, 0.4)).abs().max()

    assert error(40) < 1e-3 and 3.5 < error(20) / error(40) < 4.5


def test_a_boundary_series_is_recovered_from_the_flow_inside():
    left = torch.tensor([0.5, 0.7, 0.9, 0.6, 0.4], dtype=torch.float64)
    true = hd.models.Burgers(9, dt=0.05, steps=2, left=left, right=0.5)
    y = hd.rollout(true, 0 * true.places + 0.5, 5)
    guessed = hd.models.Burgers(9, dt=0.05, steps=2, left=[0.5] * 5, right=0.5)
    system = hd.StateSpace(guessed, prior=hd.Gaussian(y[0], 1.0), obs_noise=1e-10)
    # Rows alone cannot see a zigzag between them, so the first value is given.
    method = hd.Var4D(5, controls={"dynamics.left": [0, 1, 1, 1, 1]}, laplace=False)
    assert_close(method(system, y).extras["dynamics.left"][0], left)
