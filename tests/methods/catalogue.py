"""One small instance of every method that takes a state-space model."""

import pytest

import hybrida as hd

TAPER = hd.GaspariCohn(1.5)
METHODS = {
    "kalman": hd.KalmanFilter(),
    "smoother": hd.KalmanSmoother(),
    "unscented": hd.UnscentedKalmanFilter(),
    "sparse": hd.SparseKalmanFilter(),
    "sparse smoother": hd.SparseKalmanSmoother(),
    "reduced": hd.ReducedRankFilter(3),
    "interpolation": hd.OptimalInterpolation(),
    "screened": hd.QualityControl(hd.KalmanFilter()),
    "enkf": hd.EnKF(6),
    "etkf": hd.ETKF(6),
    "denkf": hd.DEnKF(6, localization=TAPER),
    "letkf": hd.LETKF(6, localization=TAPER),
    "serial": hd.SerialEnKF(6),
    "enkfn": hd.EnKFN(6),
    "enoi": hd.EnOI(6, spin_up=2),
    "enks": hd.EnKS(6, 1),
    "ensemble smoother": hd.EnsembleSmoother(6),
    "ienks": hd.IEnKS(6),
    "particle": hd.ParticleFilter(12),
    "flow": hd.ParticleFlow(6, steps=2),
    "3d-var": hd.Var3D(),
    "4d-var": hd.Var4D(2),
    "weak": hd.WeakVar4D(2),
    "representer": hd.Representer(2),
    "4denvar": hd.EnVar4D(2, 6),
    "esmda": hd.ESMDA(2, members=6),
    "enrml": hd.EnRML(2, members=20),
}


def each_of(names):
    """Run a test with each of the methods `names`, as its argument `method`."""
    return pytest.mark.parametrize("method", [METHODS[name] for name in names], ids=list(names))


every_method = each_of(METHODS)
