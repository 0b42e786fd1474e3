import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.methods.ensemble import cycle, domains
from tests.methods.contract import Case, Contract, bent, cases
from tests.methods.ensemble.problems import analyse, draw, exact, lorenz96, members_of
from tests.methods.linear import Linear, seeded


class TestContract(Contract):
    case = cases(
        Case(
            "letkf",
            lambda k: hd.LETKF(5, k, hd.GaspariCohn(k), rotate=True),
            exact(hd.LETKF, localization=hd.DistanceCutoff(9)),
            model_noise=False,
        ),
        Case("local enkf", lambda k: hd.EnKF(5, k, hd.GaspariCohn(k), tile=2), random=True),
        Case("local enkfn", lambda k: hd.EnKFN(5, k, hd.GaspariCohn(k))),
        Case(
            "local ienks",
            lambda k: hd.IEnKS(5, 2, k, hd.GaspariCohn(k), iterations=2, tile=2),
            exact(hd.IEnKS, lag=5, shift=2, localization=hd.DistanceCutoff(9)),
            smoother=True,
            model_noise=False,
        ),
        Case("by correlation", lambda k: hd.LETKF(5, k, hd.CorrelationCutoff(0.3))),
    )


def kalman(ensemble, operator, y, var):
    """The mean and variance (n,) after independent observations of variance `var`, maybe inf."""
    used = var.isfinite()
    operator, cov = operator[used], ensemble.T.cov()
    gain = cov @ operator.T @ (operator @ cov @ operator.T + var[used].diag()).inverse()
    mean = ensemble.mean(0)
    return mean + gain @ (y[used] - operator @ mean), (cov - gain @ operator @ cov).diag()


GEOMETRIES = {
    "ring": hd.Ring(24),
    "cylinder": hd.Grid((4, 6), periodic=(False, True)),
    "scattered": hd.Points(3 * draw(24, 2), period=(None, 5.0)),
    "shared places": hd.Points(torch.arange(12.0).double().repeat(2)),
}


@pytest.mark.parametrize("members", [4, 20])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_each_variable_gets_the_kalman_update_with_tapered_precision(name, members, monkeypatch):
    monkeypatch.setattr(domains, "_CHUNK", 40 * members)
    geometry, taper, seen = GEOMETRIES[name], hd.GaspariCohn(1.7), torch.arange(24) % 3 > 0
    ensemble, y, operator = draw(members, 24), draw(16, seed=1), torch.eye(24).double()[seen]
    weights = taper(geometry.distances())[:, seen]
    each = [kalman(ensemble, operator, y, 0.5 / weight) for weight in weights]
    mean, var = (torch.stack([pair[k] for pair in each]).diag() for k in (0, 1))
    for kind in (hd.LETKF, hd.EnKF, hd.DEnKF):
        method = kind(members, localization=taper, local=True)
        estimate = analyse(method, ensemble, y, hd.Selection(seen), 0.5, geometry)
        assert_close(estimate.mean[0], mean)
        if kind is hd.LETKF:
            assert_close(estimate.var[0], var)


def test_a_tile_is_analysed_at_its_centroid():
    ensemble, y, taper, ring = draw(6, 11), draw(11, seed=1), hd.GaspariCohn(2.0), hd.Ring(11)
    estimate = analyse(hd.LETKF(6, 1.0, taper, tile=3), ensemble, y, geometry=ring)
    for variables, centre in [(slice(3, 6), 4.0), (slice(9, 11), 9.5)]:
        weights = taper(ring.distances(torch.tensor([[centre]]).double()))[0]
        mean, _ = kalman(ensemble, torch.eye(11).double(), y, 1 / weights)
        assert_close(estimate.mean[0, variables], mean[variables])


def test_correlation_cutoff_uses_only_the_correlated_observations():
    ensemble, y, operator = draw(8, 5), draw(4, seed=1), draw(4, 5, seed=2)
    used = torch.cat([ensemble, ensemble @ operator.T], 1).T.corrcoef()[:5, 5:].abs() > 0.4
    assert used.any() and not used.all()
    method = hd.LETKF(8, localization=hd.CorrelationCutoff(0.4))
    estimate = analyse(method, ensemble, y, lambda x: x @ operator.T)
    expected = torch.stack([kalman(ensemble, operator, y, 1 / row.double())[0] for row in used])
    assert_close(estimate.mean[0], expected.diag())


@pytest.mark.parametrize("members", [4, 12])
@pytest.mark.parametrize("tile", [None, 2, 9])
@pytest.mark.parametrize("kind", [hd.ETKF, hd.EnKF, hd.DEnKF, hd.EnKFN])
def test_a_taper_of_one_gives_the_global_filter_and_its_likelihood(kind, tile, members):
    linear = Linear.random(n=5, m=7)
    system, y = linear.system(), linear.observations()
    local = kind(members, 1.1, torch.ones_like, local=True, tile=tile)(
        system, y, generator=seeded()
    )
    whole = kind(members, 1.1)(system, y, generator=seeded())
    assert_close(members_of(local), members_of(whole))
    assert_close(local.log_likelihoods, whole.log_likelihoods)


def test_a_taper_of_one_gives_the_global_iterative_smoother():
    linear = Linear.random(n=5, m=7)
    system, y = bent(linear), linear.observations()
    local, whole = (
        hd.IEnKS(6, 2, 1.1, taper, shift=2)(system, y, generator=seeded())
        for taper in (torch.ones_like, None)
    )
    assert_close((local.mean, local.var), (whole.mean, whole.var))


def test_a_crowded_tile_is_split_and_keeps_the_chain_rule():
    ensemble, y, observe = draw(5, 12), draw(44, seed=1), hd.Selection([1] * 41 + [4, 7, 11])
    local, whole = (
        analyse(method, ensemble, y, observe, geometry=hd.Ring(12)).log_likelihood
        for method in (hd.LETKF(5, 1.0, torch.ones_like, tile=3), hd.ETKF(5))
    )
    assert_close(local, whole)


@pytest.mark.parametrize(
    "make",
    [lambda taper: hd.EnKFN(8, 1.0, taper), lambda taper: hd.IEnKS(8, 2, 1.04, taper)],
    ids=["enkfn", "ienks"],
)
def test_localisation_lets_few_members_track_lorenz96(make):
    system, truth, y = lorenz96(100)
    local, whole = (
        (make(taper)(system, y, generator=seeded()).mean - truth)[50:].square().mean().sqrt()
        for taper in (hd.GaspariCohn(7.0), None)
    )
    assert local < 0.35 < 1 < whole


@pytest.mark.parametrize("tile", [None, 2])
def test_the_local_likelihood_integrates_to_one(tile):
    axis = torch.linspace(-8, 8, 25, dtype=torch.float64)
    y = torch.cartesian_prod(axis, axis, axis)
    ensemble = (0.6 * draw(4, 3) + draw(4, 1, seed=1)).expand(len(y), 4, 3)
    method = hd.LETKF(4, localization=hd.GaspariCohn(1.3), tile=tile)
    density = analyse(method, ensemble / 1.5, y, geometry=hd.Grid((3,))).log_likelihood.exp()
    assert density.sum() * (axis[1] - axis[0]) ** 3 == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("half_width", "inflation", "sign"), [(1.0, 1.0, 1), (14.0, 1.25, -1)])
def test_the_gradient_leads_inflation_and_half_width_towards_sense(half_width, inflation, sign):
    system, _, y = lorenz96(60, (2,))
    taper = hd.GaspariCohn(half_width, learn=True)
    method = hd.LETKF(7, hd.MultiplicativeInflation(inflation, learn=True), taper)
    likelihood = method(system, y, generator=seeded()).log_likelihood.sum()
    slopes = torch.autograd.grad(likelihood, list(method.parameters()))
    assert [slope.sign() for slope in slopes] == [sign, sign]


def test_many_domains_take_the_series_and_agree_with_few(monkeypatch):
    ensemble, y = (0.3 * draw(12, 300)).requires_grad_(), draw(300, seed=1)
    method = hd.LETKF(12, localization=hd.GaspariCohn(4.0, learn=True))

    def run():
        estimate = analyse(method, ensemble, y, geometry=hd.Ring(300))
        total = members_of(estimate).sin().sum() + estimate.log_likelihood
        return members_of(estimate), torch.autograd.grad(total, [ensemble, *method.parameters()])

    with monkeypatch.context() as patch:
        patch.delattr(torch.linalg, "eigh")
        series = run()
    monkeypatch.setattr(domains, "_CHUNK", 500)
    assert_close(series, run(), atol=1e-11, rtol=1e-11)


@pytest.mark.parametrize(("moving", "searches"), [(False, 1), (True, 3)])
def test_neighbours_are_sought_again_only_when_observations_move(moving, searches, monkeypatch):
    ring, calls, near = hd.Ring(20), [], domains.Domains.near
    monkeypatch.setattr(cycle.Domains, "near", lambda *a, **k: calls.append(1) or near(*a, **k))
    positions = torch.tensor([[2.5], [9.0], [19.5]]) if moving else torch.tensor([19.5])
    observe = hd.Interpolation(ring, positions, moving)
    prior = hd.Gaussian(torch.zeros(20), 1.0)
    system = hd.StateSpace(lambda x: x, observe, prior=prior, obs_noise=1.0, geometry=ring)
    estimate = hd.LETKF(5, 1.0, hd.DistanceCutoff(1))(system, torch.ones(3, 1), generator=seeded())
    changed = (estimate.mean - estimate.forecast_mean)[-1].abs() > 1e-5
    assert len(calls) == searches and changed.nonzero().flatten().tolist() == [0, 19]


@pytest.mark.parametrize("kind", [hd.EnKF, hd.DEnKF])
def test_tapering_only_what_is_present_equals_tapering_all(kind):
    y, var, results = draw(2, 3, 12, seed=1), (1 + draw(12).square()).requires_grad_(), []
    y[0, :, ::2] = y[1, :, 4:] = torch.nan
    for noise in (var, var.diag()):  # a matrix is not known to be independent
        prior, method = (
            hd.Gaussian(draw(12), 1.0),
            kind(6, 1.1, hd.GaspariCohn(2.0, learn=True)),
        )
        system = hd.StateSpace(torch.sin, prior=prior, obs_noise=noise, geometry=hd.Ring(12))
        estimate = method(system, y, generator=seeded())
        total = estimate.mean.sin().sum() + estimate.log_likelihood.sum()
        results.append((estimate.var, torch.autograd.grad(total, [var, *method.parameters()])))
    assert_close(*results)
