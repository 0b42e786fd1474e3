import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, cases
from tests.methods.ensemble.problems import draw
from tests.methods.linear import seeded

IMPROVED = hd.Sampling("variance", oversample=3)
FIELD = hd.Stationary(hd.Ring(60), 4.0, var=2.0)


class TestContract(Contract):
    case = cases(
        Case(
            "improved",
            lambda k: hd.EnKF(3, k, sampling=IMPROVED, perturbations=IMPROVED),
            random=True,
        )
    )


def test_each_correction_makes_its_moments_exact():
    like, cov = draw(2, 61, 60), FIELD.dense(draw(60))
    plain, centred, scaled, whole = (
        hd.Sampling(exact)(FIELD, like, seeded())
        for exact in ("nothing", "mean", "variance", "covariance")
    )
    assert plain.mean(-2).abs().max() > 0.1
    assert max(each.mean(-2).abs().max() for each in (centred, scaled, whole)) < 1e-10
    assert_close(scaled.var(-2), cov.diag().expand(2, 60))
    assert_close(whole[1].T.cov(), cov)


@pytest.mark.parametrize("oversample", [4, 20], ids=["below n", "above n"])
def test_improved_sample_has_the_leading_part_of_the_larger_samples_covariance(oversample):
    large = FIELD.sample(draw(8 * oversample, 60), seeded())
    values, vectors = torch.linalg.eigh(large.T.cov())
    sample = hd.Sampling(oversample=oversample)(FIELD, draw(8, 60), seeded())
    assert_close(sample.T.cov(), (vectors * values)[:, -7:] @ vectors[:, -7:].T)


def test_improved_sample_of_a_wide_state_has_a_gradient():
    def sample(length):
        return IMPROVED(hd.Stationary(hd.Ring(16), length), draw(4, 16), seeded())

    assert torch.autograd.gradcheck(sample, torch.tensor(1.5).double().requires_grad_())


def test_a_fixed_subspace_holds_every_draw():
    def rank(fixed):
        sampling, generator = hd.Sampling("variance", 5, fixed), seeded()
        draws = [sampling(hd.Diagonal(2.0), draw(20, 3), generator) for _ in range(4)]
        assert_close(draws[0].var(0), torch.full((3,), 2.0).double())
        return torch.linalg.matrix_rank(torch.cat(draws, dim=-1))

    assert (rank(True), rank(False)) == (3, 12)


def test_an_exact_covariance_needs_enough_members():
    with pytest.raises(hd.InputError, match="needs more than 8 members"):
        hd.Sampling("covariance")(FIELD, draw(8, 60))
