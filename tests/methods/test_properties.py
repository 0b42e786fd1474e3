"""What must hold of an analysis for any sizes, gaps, units and order. The examples are seeded."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import Linear, seeded

# Each name says whether the variance is bound to fall. Perturbed observations, an inferred
# inflation and reweighting may each raise it in a single analysis.
STEPS = {
    "kalman": (lambda members: hd.KalmanFilter(), True),
    "unscented": (lambda members: hd.UnscentedKalmanFilter(), True),
    "reduced": (lambda members: hd.ReducedRankFilter(2), True),
    "oi": (lambda members: hd.OptimalInterpolation(), True),
    "etkf": (hd.ETKF, True),
    "denkf": (hd.DEnKF, True),
    "serial": (hd.SerialEnKF, True),
    "letkf": (lambda members: hd.LETKF(members, localization=hd.GaspariCohn(1.5)), True),
    "3d-var": (lambda members: hd.Var3D(), True),
    "enkfn": (hd.EnKFN, False),
    "particle": (hd.ParticleFilter, False),
}
seeded_examples = settings(max_examples=12, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw):
    n, m = draw(st.integers(1, 6)), draw(st.integers(1, 7))
    linear = Linear.random(n, m, correlated=draw(st.booleans()), seed=draw(st.integers(0, 999)))
    linear = linear.but(obs_noise=linear.obs_noise * 10.0 ** draw(st.integers(-3, 3)))
    y = hd.simulate(linear.system(), 1, generator=seeded())[1]
    y[0, draw(st.lists(st.integers(0, m - 1), max_size=m - 1))] = torch.nan
    return linear, y, draw(st.integers(2, 9))


def analyse(name, linear, y, members):
    if name == "letkf":  # a local analysis needs independent errors
        linear = linear.but(obs_noise=linear.obs_noise.diag().diag())
    return STEPS[name][0](members)(linear.system(), y, generator=seeded())


@pytest.mark.parametrize("name", [name for name, (_, falls) in STEPS.items() if falls])
@seeded_examples
@given(problems())
def test_variance_never_grows(name, problem):
    estimate = analyse(name, *problem)
    before = problem[0].cov.diag() if estimate.forecast_var is None else estimate.forecast_var
    assert (estimate.var >= 0).all() and (estimate.var <= before * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", [*STEPS, "enkf"])
@seeded_examples
@given(problems(), st.data())
def test_the_order_and_the_units_of_observations_do_not_matter(name, problem, data):
    (linear, y, members), m = problem, problem[1].shape[-1]
    order = data.draw(st.permutations(range(m)))
    powers = data.draw(st.lists(st.integers(-6, 6), min_size=m, max_size=m))
    scale = 10.0 ** torch.tensor(powers, dtype=torch.float64)
    other = linear.but(
        operator=scale.unsqueeze(-1) * linear.operator[order],
        obs_noise=scale.unsqueeze(-1) * linear.obs_noise[order][:, order] * scale,
    )
    pairs = [(linear, y), (other, scale * y[:, order])]
    if name == "enkf":  # its draws go by column, and being centred they leave only the mean alone
        a, b = (hd.EnKF(members)(each.system(), row, generator=seeded()) for each, row in pairs)
    else:
        a, b = (analyse(name, *pair, members) for pair in pairs)
        assert_close(a.var, b.var, rtol=1e-5, atol=1e-7)
    assert_close(a.mean, b.mean, rtol=1e-5, atol=1e-6)
    if name != "letkf":  # its likelihood is a chain in the order of the row
        jacobian = scale[~y[0, order].isnan()].log().sum()
        assert_close(a.log_likelihood, b.log_likelihood + jacobian, rtol=1e-5, atol=1e-6)
