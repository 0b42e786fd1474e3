from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, cases
from tests.methods.linear import Linear, seeded


class Shifted(nn.Module):
    """`function` of the state, plus an offset."""

    def __init__(self, function, offset=0.0):
        super().__init__()
        self.function = function
        self.register_buffer("offset", torch.tensor(offset, dtype=torch.float64))

    def forward(self, x, inputs=None):
        value = self.function(x) if inputs is None else self.function(x, inputs)
        return value + self.offset.to(x.dtype)


def with_unknown_bias(method, var):
    augmented = hd.Augmented(method, {"observe.offset": hd.Unknown(var, drift=var / 10)})

    def run(system, y, **options):
        return augmented(system.replace(observe=Shifted(system.observe)), y, **options)

    return run


class TestContract(Contract):
    case = cases(
        Case(
            "extended",
            partial(with_unknown_bias, hd.KalmanFilter()),
            partial(with_unknown_bias, hd.KalmanFilter(), 0.0),
        ),
        Case("local", partial(with_unknown_bias, hd.LETKF(5, 1.0, hd.GaspariCohn(1.0)))),
    )


@pytest.mark.parametrize(
    "method, tolerance",
    [
        (hd.KalmanSmoother(), 1e-8),
        (hd.KalmanFilter(), 1e-8),
        (hd.UnscentedKalmanFilter(), 1e-8),
        (hd.ReducedRankFilter(7), 1e-8),
        (hd.EnKF(50_000), 0.08),
        (hd.EnKF(50_000, localization=hd.GaspariCohn(1e4)), 0.08),
        (hd.ParticleFilter(100_000), 0.15),
    ],
    ids=lambda value: type(value).__name__,
)
def test_matches_dense_conditioning_of_a_system_augmented_by_hand(method, tolerance):
    linear, eye = Linear.random(), torch.eye(7, dtype=torch.float64)
    base, y = linear.system(), linear.observations()
    system = base.replace(
        dynamics=Shifted(base.dynamics, [0.1, 0.2, 0.3]), observe=Shifted(base.observe)
    )
    unknowns = {
        "dynamics.offset": hd.Unknown(0.1 * linear.cov, drift=0.02),
        "observe.offset": hd.Unknown(0.3, mean=0.5),
    }
    dynamics = torch.block_diag(linear.dynamics, eye[:4, :4])
    dynamics[:3, 3:6] = eye[:3, :3]
    by_hand = linear.but(
        dynamics=dynamics,
        operator=torch.cat([linear.operator, eye.new_tensor([[0, 0, 0, 1]] * 2)], dim=-1),
        mean=torch.cat([linear.mean, eye.new_tensor([0.1, 0.2, 0.3, 0.5])]),
        cov=torch.block_diag(linear.cov, 0.1 * linear.cov, 0.3 * eye[:1, :1]),
        model_noise=torch.block_diag(linear.model_noise, 0.02 * eye[:3, :3], 0 * eye[:1, :1]),
    )
    smoother = isinstance(method, hd.KalmanSmoother)
    exact = by_hand.smoothed(y) if smoother else by_hand.filtered(y)
    estimate = hd.Augmented(method, unknowns)(system, y, generator=seeded())
    mean, var = (
        torch.column_stack([state, *(estimate.extras[name + suffix] for name in unknowns)])
        for state, suffix in [(estimate.mean, ""), (estimate.var, "_var")]
    )
    assert_close((mean, var.sqrt()), (exact[0], exact[1].sqrt()), atol=tolerance, rtol=0)
    assert system.observe.offset == 0


@pytest.mark.parametrize(
    "model, name",
    [
        (hd.models.Lorenz63(), "rho"),
        (hd.models.Advection(8), "speed"),
        (hd.models.KuramotoSivashinsky(8, 8.0), "viscosity"),
        (hd.models.TwoScaleLorenz96(4, 2), "coupling"),
        (hd.models.AnharmonicOscillator(), "omega"),
        (nn.Sequential(nn.Linear(3, 3), nn.Tanh()).double(), "0.weight"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_member_runs_the_unchanged_module_with_its_own_value(model, name):
    prior = hd.Gaussian(torch.zeros(getattr(model, "n", 3)).double(), 1.0)
    system, key = hd.StateSpace(model, prior=prior, obs_noise=1.0), f"dynamics.{name}"
    unknown = hd.Unknown(0.1, mean=0.7, positive=True)
    method = hd.Augmented(hd.ETKF(3, keep_ensemble=True), {key: unknown})
    with torch.no_grad():
        estimate = method(system, torch.full((2, system.n), torch.nan), generator=seeded())
        values = estimate.extras[f"{key}_ensemble"][0]
        assert_close(estimate.extras[key][0], torch.full_like(values[0], 0.7))
        for value, (before, after) in zip(values, estimate.ensemble.unbind(-2), strict=True):
            assert_close(after, torch.func.functional_call(model, {name: value}, before))


def test_gradient_passes_through_a_nonlinear_parameter():
    system = hd.StateSpace(hd.models.Lorenz63(), prior=hd.Gaussian([1.0, 2, 3], 1), obs_noise=1)
    y = hd.simulate(system, 3, generator=seeded())[1].double()

    def likelihood(mean):
        unknowns = {"dynamics.rho": hd.Unknown(0.1, mean, positive=True)}
        return hd.Augmented(hd.KalmanFilter(), unknowns)(system.double(), y).log_likelihood

    assert torch.autograd.gradcheck(likelihood, torch.tensor(25.0).double().requires_grad_())


def test_a_parameter_with_places_is_updated_only_near_the_observation():
    prior = hd.Gaussian(torch.zeros(12).double(), 1.0)
    model, ring = hd.models.Lorenz96(12), hd.Ring(12)
    system = hd.StateSpace(model, lambda x: x[..., 5:6], prior=prior, obs_noise=1, geometry=ring)
    unknowns = {"dynamics.forcing": hd.Unknown(1.0, [8.0] * 12, places="state")}
    method = hd.Augmented(hd.LETKF(6, 1.0, hd.GaspariCohn(1.0)), unknowns)
    forcing = method(system, torch.ones(3, 1), generator=seeded()).extras["dynamics.forcing"]
    assert ((forcing[-1] - 8).abs() > 1e-9).nonzero().flatten().tolist() == [4, 5, 6]


class Branching(Shifted):
    def forward(self, x):
        return x if self.offset > 0 else -x


@pytest.mark.parametrize(
    "name, unknown, message",
    [
        ("offset", hd.Unknown(1), "They have: dynamics.offset"),
        ("dynamics.offset", hd.Unknown([1, 1]), "1 entries"),
        ("dynamics.offset", hd.Unknown(1, positive=True), "above zero"),
        ("dynamics.offset", hd.Unknown(1, places="state"), "places must be"),
        ("dynamics.offset", hd.Unknown(1), "must not branch"),
        ("dynamics.offset", 1.0, "unknowns must be like"),
    ],
)
def test_mistakes_are_named(name, unknown, message):
    linear = Linear.random()
    system = linear.system().replace(dynamics=Branching(None))
    with pytest.raises(hd.InputError, match=message):
        hd.Augmented(hd.ETKF(4), {name: unknown})(system, linear.observations())
