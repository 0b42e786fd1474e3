"""Second derivatives equal finite differences of the gradient, or are refused."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import hybrida as hd
from tests.methods.linear import seeded

TAPER = hd.GaspariCohn(1.5)
METHODS = {
    "kalman": hd.KalmanFilter(1.05),
    "smoother": hd.KalmanSmoother(draws=2),
    "unscented": hd.UnscentedKalmanFilter(),
    "sparse": hd.SparseKalmanFilter(),
    "sparse smoother": hd.SparseKalmanSmoother(),
    "reduced": hd.ReducedRankFilter(2),
    "full rank": hd.ReducedRankFilter(4),
    "interpolation": hd.OptimalInterpolation(),
    "enkf": hd.EnKF(6),
    "tapered enkf": hd.EnKF(6, 1.1, TAPER),
    "local denkf": hd.DEnKF(6, 1.1, TAPER, local=True),
    "etkf": hd.ETKF(8, rotate=True),
    "few members": hd.ETKF(3),
    "letkf": hd.LETKF(5, 1.1, TAPER),
    "tiles": hd.LETKF(5, 1.1, TAPER, tile=2),
    "serial": hd.SerialEnKF(6, hd.RelaxationInflation(0.5)),
    "enkfn": hd.EnKFN(6),
    "local enkfn": hd.EnKFN(6, 1.0, TAPER),
    "local ienks": hd.IEnKS(6, 1, 1.0, TAPER, iterations=2),
    "enks": hd.EnKS(6, 1),
    "ensemble smoother": hd.EnsembleSmoother(6),
    "ienks": hd.IEnKS(6, iterations=2),
    "subspace": hd.ETKF(6, inversion=hd.SubspaceInversion(0.9)),
    "pseudo-inverse": hd.EnKF(6, inversion=hd.PseudoInversion(0.9)),
    "exact sampling": hd.ETKF(8, sampling=hd.Sampling("covariance")),
    "oversampling": hd.ETKF(3, sampling=hd.Sampling("variance", oversample=3)),
    "adaptive": hd.ETKF(6, hd.InnovationInflation(1.2)),
    "spurious": hd.ETKF(6, hd.SpuriousInflation(4)),
}


@pytest.mark.parametrize("bend", [0.0, 0.3], ids=["repeated eigenvalues", "nonlinear"])
@pytest.mark.parametrize("name", METHODS)
def test_hessian_equals_finite_differences(name, bend):
    y = torch.randn(3, 4, generator=seeded()).double()
    y[1, 2] = torch.nan

    def score(theta):
        a, q, r, p = theta
        system = hd.StateSpace(
            lambda x: a * x + bend * x.roll(1, -1).sin(),
            lambda x: x + bend * x.cos(),
            prior=hd.Gaussian(torch.zeros(4).double(), p),
            obs_noise=r,
            model_noise=q,
            geometry=hd.Ring(4),
        )
        estimate = METHODS[name](system, y, generator=seeded())
        return estimate.log_likelihood + (estimate.mean.sin() + estimate.var).sum()

    at, way = torch.tensor([[0.8, 0.3, 0.5, 1.2], [1.0, -0.7, 0.4, 0.9]]).double()
    expected = (jacobian(score, at + 1e-5 * way) - jacobian(score, at - 1e-5 * way)) / 2e-5
    assert_close(torch.autograd.functional.vhp(score, at, way)[1], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", [hd.KalmanFilter, hd.UnscentedKalmanFilter, hd.KalmanSmoother])
def test_curvature_of_a_first_order_autoregression(kind):
    y = torch.tensor([[1.0], [0.3], [-0.4]]).double()

    def filtered(a):
        system = hd.StateSpace(lambda x: a * x, prior=hd.Gaussian([0.0], 1.0), obs_noise=1)
        return -kind()(system, y).log_likelihood

    a = torch.tensor(0.8).double()
    assert hessian(filtered, a).item() == pytest.approx(0.879, abs=1e-3)
    assert_close(torch.func.hessian(filtered)(a), hessian(filtered, a))
