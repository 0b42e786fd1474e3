import pytest
import torch
from scipy.optimize import brentq
from torch.testing import assert_close

import hybrida as hd
from hybrida.models import SEIR

POPULATION = torch.tensor([1e6, 3e6, 1e6], dtype=torch.float64)
CONTACTS = torch.tensor([[3.0, 1.0, 0.5], [2.0, 1.0, 1.0], [0.2, 1.0, 2.0]], dtype=torch.float64)


def run(model, days, exposed=1.0):
    return hd.rollout(model, model.initial(exposed, 0.0), days)


def test_the_final_size_and_its_outcomes_follow_the_classical_law():
    model = SEIR(POPULATION, 2.0, severe_by_age=[0, 1, 4], fatal_by_age=[0, 1, 9], steps=50)
    x = run(model, 13)[-1]
    infected = 5e6 * brentq(lambda z: 1 - z - torch.e ** (-2 * z), 0.1, 1)
    part = model.compartments(x)
    outcomes = [part[name].item() for name in ("dead", "recovered_severe", "recovered_mild")]
    assert outcomes == pytest.approx([share * infected for share in (0.009, 0.039, 0.952)], 1e-4)
    assert x.sum().item() == pytest.approx(5e6, 1e-12)


@pytest.mark.parametrize("reproduction", [0.8, 1.0, 1.5])
def test_early_growth_is_set_by_r_whatever_the_contacts(reproduction):
    model = SEIR(POPULATION, reproduction, 7 * CONTACTS, steps=50)
    ill = model.compartments(run(model, 4, exposed=1e-4))["infectious"].sum(-1)
    rate = (ill[-1] / ill[-2]).log().item() / 50
    assert (1 + 5.5 * rate) * (1 + 3.8 * rate) == pytest.approx(reproduction, 1e-5)


def test_hospital_days_add_up_to_those_of_the_two_courses():
    model = SEIR(POPULATION, 0.0, dt=0.5)
    days = model.reported(run(model, 500, exposed=1000.0))[:, 1].sum() * 0.5
    assert days.item() == pytest.approx(1000 * (0.039 * 5 + 0.009 * 0.4 * 16), 1e-4)


def test_batched_constants_and_series_equal_separate_runs():
    series, stays = torch.tensor([[3.0, 1.0], [0.5, 2.0]]), torch.tensor([4.0, 9.0])
    together = run(SEIR(POPULATION, series, to_hospital=stays), 4, torch.full((2,), 10.0))
    assert together.dtype == torch.float32
    for i in range(2):
        first, later = (SEIR(POPULATION, r, to_hospital=stays[i]) for r in series[i])
        assert_close(together[i, -1], later(later(first(together[i, 0]))))


def test_gradient_matches_finite_differences():
    def counts(reproduction, contacts, incubation):
        model = SEIR(POPULATION, reproduction, contacts, [0, 1, 4], incubation=incubation)
        return model.reported(run(model, 5, exposed=1e3))

    inputs = [CONTACTS[0], torch.ones_like(CONTACTS), torch.tensor(5.0, dtype=torch.float64)]
    assert torch.autograd.gradcheck(counts, [each.clone().requires_grad_() for each in inputs])


@pytest.mark.parametrize(
    ("message", "options"),
    [
        (r"shape \(3, 3\)", {"contacts": torch.ones(2, 2)}),
        ("incubation must be positive", {"incubation": 0.0}),
        ("cannot exceed 1", {"severe_rate": 3.9}),
    ],
)
def test_a_mistake_is_named(message, options):
    with pytest.raises(hd.InputError, match=message):
        SEIR(POPULATION, **options)
