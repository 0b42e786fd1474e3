from itertools import product

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.learning import Recipe, Regression, fit
from hybrida.numerics.subsets import best_subset
from hybrida.surrogates import Polynomial
from tests.methods.linear import seeded
from tests.surrogates.test_networks import X, disturbed


def evaluated(terms, values):
    """The sum of printed `terms`, such as {"x y^2": 3.0}, at the named `values`."""
    total = 0
    for label, coefficient in terms.items():
        for name, _, power in (factor.partition("^") for factor in label.split()):
            coefficient = coefficient * (values | {"1": 1})[name] ** int(power or 1)
        total = total + coefficient
    return total


def test_the_printed_terms_add_up_to_the_tendency_in_the_datas_units():
    units = {"mean": [1.0, -2.0, 25.0], "std": [2.0, 3.0, 0.5], "dt": 0.1, "steps": 2}
    network = disturbed(Polynomial(3, 3, names="xyz", **units).double())
    values = dict(zip("xyz", X[:, :3].T, strict=True))
    printed = [evaluated(terms, values) for terms in network.coefficients().values()]
    assert_close(torch.stack(printed, -1), network.tendency(X[:, :3]))


@pytest.mark.parametrize(("radius", "degree"), [(0, 3), (2, 2)])
def test_so_do_those_of_a_ring(radius, degree):
    network = disturbed(Polynomial(None, degree, radius, mean=2.0, std=3.0, dt=0.05).double())
    values = {f"x[i{k:+}]" if k else "x[i]": X.roll(-k, -1) for k in range(-2, 3)}
    assert_close(evaluated(network.coefficients()["x[i]"], values), network.tendency(X))


def test_training_keeps_the_terms_of_lorenz_96_and_they_survive_saving():
    prior = hd.Gaussian(torch.full((8,), 2.3), 13.0)
    physics = hd.StateSpace(hd.models.Lorenz96(8), prior=prior, obs_noise=1.0)
    truth = hd.simulate(physics, 300, generator=seeded())[0][40:]
    network, again = (Polynomial(radius=2, dt=0.05, mean=2.3, std=3.6) for _ in range(2))
    recipe = Recipe(steps=120, lanes=4, rows=16, warm_up=0, lr=0.03, decay=0.02, checks=2)
    fit(physics.replace(dynamics=network), Regression(), truth, recipe)
    again.load_state_dict(network.state_dict())
    true = {"1": 8, "x[i]": -1, "x[i-2] x[i-1]": -1, "x[i-1] x[i+1]": 1}
    assert again.coefficients() == {"x[i]": pytest.approx(true, rel=0.02)}
    assert again.equations().startswith("dx[i]/dt = ")


def test_the_best_subset_is_that_of_trying_them_all():
    generator = seeded()
    columns = torch.randn(40, 6, generator=generator, dtype=torch.float64).cumsum(-1)
    weights = torch.randn(6, generator=generator, dtype=torch.float64)
    target, everything = columns @ weights, torch.ones(6, dtype=torch.bool)

    def cost(kept):
        used = columns * kept
        return (used @ used.pinverse() @ target - target).square().sum() + 20 * kept.sum()

    best = min(map(torch.tensor, product([False, True], repeat=6)), key=cost)
    assert 0 < best.sum() < 6
    assert best_subset(columns.T @ columns, weights, everything, 20).equal(best)


def test_mistakes_are_named():
    with pytest.raises(hd.InputError, match="give a small radius"):
        Polynomial(40)
    with pytest.raises(hd.InputError, match="2 different names"):
        Polynomial(2, names=["x", "x"])
