"""No method mixes devices, and none waits for the device within a cycle, bar a search's checks."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.numerics.random import seeded
from tests.device import DEVICE, pretend_gpu

TAPER = partial(hd.GaspariCohn, 1.5)
DIRECT = {
    "kalman": hd.KalmanSmoother,
    "unscented": hd.UnscentedKalmanFilter,
    "reduced": lambda: hd.ReducedRankFilter(2),
    "sparse": hd.SparseKalmanSmoother,
    "interpolation": lambda: hd.OptimalInterpolation(radius=1, nearest=2),
    "enkf": lambda: hd.EnKF(5, hd.InnovationInflation(), TAPER()),
    "etkf": lambda: hd.ETKF(5, 1.1, rotate=True),
    "denkf": lambda: hd.DEnKF(5, 1.1, TAPER()),
    "serial": lambda: hd.SerialEnKF(5, 1.1, TAPER()),
    "letkf": lambda: hd.QualityControl(hd.LETKF(5, 1.1, TAPER())),
    "enkfn": lambda: hd.EnKFN(5),
    "enoi": lambda: hd.EnOI(5, spin_up=2),
    "enks": lambda: hd.EnKS(5, 2),
    "ensemble smoother": lambda: hd.EnsembleSmoother(5, window=2),
    "augmented": lambda: hd.Augmented(hd.ETKF(5), {"dynamics.forcing": hd.Unknown(1.0)}),
    "particle": lambda: hd.ParticleFilter(8, resampling="residual", jitter=0.5),
    "flow": lambda: hd.ParticleFlow(6, steps=2),
}
ITERATIVE = {
    "ienks": lambda: hd.IEnKS(5),
    "4d-var": lambda: hd.Var4D(2, solver=hd.GaussNewton(iterations=1)),
    "l-bfgs": lambda: hd.Var3D(solver=hd.LBFGS(iterations=2)),
    "weak": lambda: hd.WeakVar4D(2, form="state", solver=hd.GaussNewton(iterations=1)),
    "representer": lambda: hd.Representer(2),
    "4denvar": lambda: hd.EnVar4D(2, members=4, solver=hd.GaussNewton(iterations=1)),
}
INVERSE = {"esmda": lambda: hd.ESMDA(2), "enrml": lambda: hd.EnRML(iterations=2)}
# The tests of convergence, and the sizes and kind of a window's problem.
SEARCHES = {"iterative", "least_squares", "lbfgs", "cg", "implicit"}
SEARCHES |= {"observations", "var4d", "model_error"}
Y = torch.randn(2, 4, 2, generator=seeded(0), dtype=torch.float64)
Y[0, 2] = Y[1, 3, 0] = torch.nan

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def assimilate(make, device, generator, progress=None):
    system = hd.StateSpace(
        hd.models.Lorenz96(4),
        hd.Selection([0, 2]),
        prior=hd.Gaussian(torch.zeros(4), 1.0),
        obs_noise=1.0,
        model_noise=0.1,
        geometry=hd.Ring(4),
    ).to(device, torch.float64)
    y = Y.to(device, copy=True).requires_grad_()
    mean = make().to(device)(system, y, generator=generator, progress=progress).mean
    return mean, *torch.autograd.grad(mean.sum(), y)


def invert(make, device, generator):
    prior = torch.randn(6, 3, generator=seeded(1), dtype=torch.float64).to(device)
    y = Y[0, 0].to(device)
    return make().to(device)(lambda x: x[..., :2].sin(), prior, y, 0.5, generator=generator)


def test_the_stand_in_catches_what_a_gpu_would():
    with pretend_gpu() as gpu:
        x = torch.ones(3, device=DEVICE)
        assert (bool(x.any()), len(x[x > 0]), x.tolist(), len(gpu.reads)) == (True, 3, [1] * 3, 3)
        with pytest.raises(RuntimeError, match="two devices"):
            x + torch.ones(3)
        with pytest.raises(RuntimeError, match="numpy"):
            x.numpy()


@pytest.mark.parametrize("name", DIRECT | ITERATIVE)
def test_a_cycle_stays_on_the_device(name):
    make, marks = (DIRECT | ITERATIVE)[name], []
    expected = assimilate(make, "cpu", seeded(0))
    with pretend_gpu() as gpu:
        generator = seeded(0, device=DEVICE)
        found = assimilate(make, DEVICE, generator, lambda rows: marks.append(len(gpu.reads)))
        assert_close([value.cpu() for value in found], expected)
    assert len(marks) > 1
    within = gpu.reads[marks[0] : marks[-1]]  # the first cycle sets things up
    allowed = SEARCHES if name in ITERATIVE else ()
    assert not [read for read in within if read.partition(".")[0] not in allowed]


@pytest.mark.filterwarnings("ignore:EnRML has not converged")
@pytest.mark.parametrize("make", INVERSE.values(), ids=INVERSE)
def test_an_inversion_stays_on_the_device(make):
    expected = invert(make, "cpu", seeded(0))
    with pretend_gpu():
        assert_close(invert(make, DEVICE, seeded(0, device=DEVICE)).cpu(), expected)


@needs_cuda
@pytest.mark.parametrize("name", DIRECT | ITERATIVE | INVERSE)
def test_cuda_gives_the_results_of_the_cpu(name):
    make, run = (DIRECT | ITERATIVE | INVERSE)[name], invert if name in INVERSE else assimilate
    found, expected = (run(make, device, seeded(0)) for device in ("cuda", "cpu"))
    assert_close(found, expected, check_device=False, atol=1e-6, rtol=1e-6)
