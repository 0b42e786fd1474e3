"""Small problems that the ensemble tests share."""

import torch

import hybrida as hd
from tests.methods.linear import seeded


def exact(kind, **options):
    """Builds `kind` with a first ensemble that has exactly the prior's mean and covariance."""
    return lambda: kind(5, sampling=hd.Sampling("covariance"), **options)


def draw(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def analyse(method, ensemble, y, observe=None, obs_noise=1.0, geometry=None):
    """The estimate of `method` after one analysis of the given `ensemble` with the row `y`."""
    prior = hd.Gaussian(ensemble.detach().mean(-2), 1.0)
    system = hd.StateSpace(
        lambda x: x, observe, prior=prior, obs_noise=obs_noise, geometry=geometry
    )
    state = hd.State(1, {"ensemble": ensemble})
    return method(system, y.unsqueeze(-2), state=state, generator=seeded(9))


def members_of(estimate):
    return estimate.state.belief["ensemble"]


def lorenz96(times, batch=(), seed=0):
    """The system, truth and observations of the standard twin experiment, on the attractor."""
    model, x = hd.models.Lorenz96(), draw(*batch, 40, seed=seed)
    for _ in range(100):
        x = model(x)
    system = hd.StateSpace(model, prior=hd.Gaussian(x, 0.1), obs_noise=1.0, geometry=hd.Ring(40))
    return system, *hd.simulate(system, times, generator=seeded(seed + 1))
