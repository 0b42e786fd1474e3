import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from tests.methods.contract import Case, Contract, cases
from tests.methods.ensemble.problems import analyse, draw, exact, members_of
from tests.methods.linear import Linear, seeded


class TestContract(Contract):
    case = cases(
        Case(
            "pseudo",
            lambda k: hd.ETKF(5, k, inversion=hd.PseudoInversion(0.9)),
            exact(hd.ETKF, inversion=hd.PseudoInversion(1.0)),
            model_noise=False,
        ),
        Case(
            "subspace",
            lambda k: hd.EnKF(5, k, inversion=hd.SubspaceInversion(0.95, sampled=True)),
            lambda: hd.EnKF(40_000, inversion=hd.SubspaceInversion(1.0, sampled=True)),
            0.05,
            correlated=False,
            random=True,
        ),
    )


@pytest.mark.parametrize("members", [4, 12])
@pytest.mark.parametrize("kind", [hd.ETKF, hd.DEnKF, hd.EnKF])
@pytest.mark.parametrize("inversion", [hd.PseudoInversion(1.0), hd.SubspaceInversion(1.0)])
def test_untruncated_inversions_are_exact_for_independent_errors(inversion, kind, members):
    linear = Linear.random(n=5, m=7, correlated=False)
    system, y = linear.system(), linear.observations(times=3)[1:]
    system = system.replace(model_noise=None)
    found = kind(members, inversion=inversion)(system, y, generator=seeded())
    expected = kind(members)(system, y, generator=seeded())
    assert_close(members_of(found), members_of(expected))
    assert_close(found.log_likelihood, expected.log_likelihood)


def test_subspace_inversion_projects_correlated_errors_on_the_ensemble():
    ensemble, y = draw(4, 9), draw(9, seed=1)
    noise = hd.Kernel(hd.Ring(9), 2.0, var=0.5)
    method = hd.ETKF(4, inversion=hd.SubspaceInversion(1.0))
    estimate = analyse(method, ensemble, y, obs_noise=noise)
    cov = ensemble.T.cov()
    projector = cov @ cov.pinverse(1e-10)
    gain = cov @ (cov + projector @ noise.dense(y) @ projector).pinverse(1e-10)
    assert_close(estimate.mean[0], ensemble.mean(0) + gain @ (y - ensemble.mean(0)))
    assert_close(members_of(estimate).T.cov(), cov - gain @ cov)


@pytest.mark.parametrize("inversion", [hd.PseudoInversion(), hd.SubspaceInversion()])
def test_an_observation_listed_twice_with_one_error_counts_once(inversion):
    ensemble, y = draw(6, 2), draw(2, seed=1)
    twice = hd.LowRank(torch.eye(2).tile(2, 1))
    found = analyse(
        hd.ETKF(6, inversion=inversion), ensemble, y.tile(2), lambda x: x.tile(2), twice
    )
    assert_close(members_of(found), members_of(analyse(hd.ETKF(6), ensemble, y)))


@pytest.mark.parametrize("inversion", [None, hd.SubspaceInversion(sampled=True)])
@pytest.mark.parametrize("kind", [hd.EnKF, hd.ETKF])
def test_no_matrix_of_all_observations_is_formed(kind, inversion):
    m = 200_000  # such a matrix would take 320 GB
    noise = hd.Diagonal(1.0) + hd.LowRank(draw(m, 2, seed=2))
    ensemble = draw(4, m)
    estimate = analyse(kind(4, inversion=inversion), ensemble, ensemble[0], obs_noise=noise)
    assert_close(estimate.mean[0], ensemble[0], atol=0.01, rtol=0)
