import pytest
import torch

import hybrida as hd
from hybrida.learning import FilterLikelihood, Recipe, fit
from tests.methods.linear import seeded

TURN = 0.95 * torch.tensor([[0.8, -0.6], [0.6, 0.8]])
PATTERNS = 30 * torch.randn(10, 2, generator=seeded())
TRUE = hd.StateSpace(
    lambda x: x @ TURN.T,
    lambda x: x @ PATTERNS.T + 1000,
    prior=hd.Gaussian(torch.zeros(2), 1.0),
    obs_noise=100.0,
    model_noise=0.1,
)


def gappy(times, batch, seed):
    y = hd.simulate(TRUE, times, batch, seeded(seed))[1]
    return y.masked_fill(torch.rand(y.shape, generator=seeded(seed)) < 0.4, torch.nan)


def test_two_latent_variables_learn_to_predict_ten_gappy_columns():
    system = TRUE.replace(
        dynamics=hd.surrogates.Linear(2, form="step"),
        observe=hd.surrogates.Decoder(2, 10),
        obs_noise=hd.Diagonal(400.0, learn=True),
        model_noise=hd.Diagonal(0.5, learn=True),
    )
    objective = FilterLikelihood(hd.KalmanFilter())
    recipe = Recipe(steps=70, lanes=32, rows=4, warm_up=4, lr=0.05, decay=0.1, checks=1)
    fit(system, objective, gappy(1200, (), 1), recipe)
    with torch.no_grad():
        learned, true = (objective(each, gappy(20, 50, 2)).loss for each in (system, TRUE))
        values = torch.linalg.eigvals(system.dynamics.linear.weight + torch.eye(2))
    assert learned < true + 0.02
    assert (values - 0.95 * (0.8 + 0.6j)).abs().min() < 0.04  # the same in any latent basis


def test_it_starts_from_the_patterns_of_gappy_rows():
    decoder = hd.surrogates.Decoder(2, 10, hidden=[4])
    decoder.start_from(gappy(600, (), 1))
    found = (decoder(torch.eye(2)) - decoder(torch.zeros(2))).T
    rest = PATTERNS - found @ torch.linalg.lstsq(found, PATTERNS).solution
    assert rest.norm() < 0.1 * PATTERNS.norm()
    with pytest.raises(hd.InputError, match=r"\(T, 10\)"):
        decoder.start_from(torch.zeros(5, 3))
