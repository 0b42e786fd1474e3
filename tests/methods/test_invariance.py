"""An estimate does not depend on the units, the origin or the order of the state's variables."""

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.catalogue import every_method
from tests.methods.linear import Linear, seeded


def estimate(method, seed, scale=1.0, offset=0.0, order=(0, 1, 2)):
    """The mean and variance of x, from a run on the state z = offset + scale x[order]."""
    linear, order = Linear.random(correlated=False, seed=seed), torch.as_tensor(order)
    scale, back = scale * torch.ones(3).double(), order.argsort()

    def to_z(x):
        return offset + scale * x[..., order]

    def to_x(z):
        return ((z - offset) / scale)[..., back]

    def covariance(matrix):  # as a factor, so that each form turns the same draws into the same x
        return hd.LowRank(scale.unsqueeze(-1) * torch.linalg.cholesky(matrix)[order])

    def observe(z):
        return to_x(z) @ linear.operator.T

    observe.locations = lambda geometry, time: torch.tensor([[0.0], [1.0]]).to(geometry.coordinates)
    system = hd.StateSpace(
        lambda z: to_z(to_x(z) @ linear.dynamics.T),
        observe,
        prior=hd.Gaussian(to_z(linear.mean), covariance(linear.cov)),
        obs_noise=linear.obs_noise.diag(),
        model_noise=covariance(linear.model_noise),
        geometry=hd.Points(order.double().unsqueeze(-1)),
    )
    found = method(system, linear.observations(4), generator=seeded(seed))
    var = None if found.var is None else (found.var / scale**2)[..., back]
    return to_x(found.mean), var, found.log_likelihood


@every_method
@pytest.mark.parametrize("seed", [0, 1])
def test_units_origin_and_order_do_not_matter(method, seed):
    generator, expected = seeded(seed), estimate(method, seed)
    draws = torch.rand(2, 3, generator=generator, dtype=torch.float64) * 2 - 1
    changes = {
        "scale": 10 ** (9 * draws[0] / draws[0].abs().max()),
        "offset": 1e7 * draws[1],
        "order": torch.arange(3).roll(1 + seed),
    }
    for name, change in changes.items():
        found = estimate(method, seed, **{name: change})
        assert_close(found, expected, atol=1e-6, rtol=1e-6, msg=lambda text: f"{name}: {text}")  # noqa: B023
