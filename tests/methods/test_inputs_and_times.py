"""Driven models at uneven times, against closed forms and against a fine regular grid."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.catalogue import METHODS, each_of
from tests.methods.linear import seeded

ROWS = torch.tensor([0, 1, 4, 6, 7])
STEP = 0.125
Y, U = torch.randn(2, len(ROWS), 1, generator=seeded(), dtype=torch.float64)


class Forced(hd.ODE):
    def __init__(self, dt, integrator="rk4"):
        super().__init__(1, dt, integrator=integrator)
        self.rate = torch.nn.Parameter(torch.tensor(0.7).double(), requires_grad=False)

    def tendency(self, x, inputs, t):
        return inputs - self.rate * x + t.sin()


def exact_step(x, inputs, t, dt):
    """The solution of x' = u - 0.7 x + sin t after `dt`, in numpy."""

    def particular(t):
        return inputs / 0.7 + (0.7 * np.sin(t) - np.cos(t)) / (1 + 0.7**2)

    return particular(t + dt) + (x - particular(t)) * np.exp(-0.7 * dt)


def system(dynamics, var=1.0, **parts):
    prior = hd.Gaussian(torch.ones(1).double(), var)
    return hd.StateSpace(dynamics, prior=prior, obs_noise=0.3, geometry=hd.Ring(1), **parts)


def test_a_forced_equation_matches_its_closed_form_however_it_is_run():
    times = torch.tensor([[2.0, 2.03, 2.9, 3.0, 4.41], [-1.0, 0.5, 0.51, 0.7, 1.0]]).double()
    states = [np.ones((2, 1))]
    for inputs, t, dt in zip(U.numpy(), times.T.numpy(), times.diff().T.numpy(), strict=False):
        states.append(exact_step(states[-1], inputs, t[:, None], dt[:, None]))
    expected, start = torch.from_numpy(np.stack(states, 1)), torch.ones(1).double()
    blank = torch.full((5, 1), torch.nan)
    boxes = [hd.BlackBox(exact_step), hd.BlackBox(exact_step, vectorized=True)]
    for model in (Forced(0.05), Forced(0.1, "radau"), *boxes):
        certain = system(model, 0.0)
        found = [
            hd.rollout(model, start, times, inputs=U),
            hd.rollout(certain.step, start, times, inputs=U),
            hd.simulate(certain, times, inputs=U)[0],
            hd.ETKF(3)(certain, blank, inputs=U, times=times).mean,
        ]
        assert_close(found, [expected] * len(found), atol=2e-5, rtol=0)


def on_both(method, system):
    """The estimates at the uneven times, and on the regular grid that holds them."""
    grid = torch.arange(ROWS[-1] + 1)
    y = Y.new_full((len(grid), 1), torch.nan).index_copy(0, ROWS, Y)
    held = U[torch.searchsorted(ROWS, grid, right=True) - 1]
    uneven = method(system, Y, inputs=U, times=STEP * ROWS.double(), generator=seeded())
    fine = method(system, y, inputs=held, times=STEP * grid.double(), generator=seeded())
    for name in ("mean", "var"):
        if getattr(fine, name) is not None:
            assert_close(getattr(uneven, name), getattr(fine, name)[ROWS])
    assert_close(uneven.log_likelihood, fine.log_likelihood)


# These count in rows: their windows or lags, or the draws that they make at each.
BY_ROW = {"enkf", "enoi", "enks", "ienks", "particle", "esmda", "enrml"}
BY_ROW |= {"4d-var", "weak", "representer", "4denvar"}
WHOLE = [hd.Var4D(8), hd.EnKS(4), hd.ESMDA(members=4, square_root=True)]
WHOLE += [hd.Augmented(hd.KalmanSmoother(), {"dynamics.rate": hd.Unknown(0.0)})]


@each_of([name for name in METHODS if name not in BY_ROW | {"reduced"}])
def test_uneven_times_equal_a_fine_grid_with_gaps(method):
    on_both(method, system(Forced(STEP)))


@pytest.mark.parametrize(
    "method", [*WHOLE, hd.ReducedRankFilter(1)], ids=lambda m: type(m).__name__
)
def test_so_they_do_for_a_window_that_holds_the_record(method):
    on_both(method, system(Forced(STEP)))


@pytest.mark.parametrize(
    "method", [hd.KalmanSmoother(), hd.UnscentedKalmanFilter(), hd.WeakVar4D(8), hd.Representer(8)]
)
def test_model_noise_is_a_variance_per_unit_of_time(method):
    on_both(method, system(lambda x, inputs, dt: x + dt * inputs, model_noise=0.8))
