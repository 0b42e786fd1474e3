"""The ensemble methods on the standard chaotic twin experiments.

python -m experiments.ensemble_benchmarks [lorenz63] [lorenz96] [sparse] [kuramoto]
"""

import sys
from collections.abc import Iterator

import hybrida as hd
from experiments.benchmarks import HEADER, KURAMOTO, LORENZ63, LORENZ96, LORENZ96_SPARSE, row
from experiments.reporting import print_table

Rows = Iterator[tuple[str, ...]]


def lorenz63() -> Rows:
    size = {"runs": 32, "cycles": 500}
    for name, method, reference in [
        ("EnKF, 100, 1.01", hd.EnKF(100, 1.01), 0.56),
        ("ETKF, 10, 1.02, rotation", hd.ETKF(10, 1.02, rotate=True), 0.60),
        ("EnKF-N, 10, rotation", hd.EnKFN(10, rotate=True), 0.54),
        ("IEnKS, 10, lag 1, 1.02, rotation", hd.IEnKS(10, 1, 1.02, rotate=True), 0.31),
    ]:
        yield row(name, method, LORENZ63, reference, **size)


def lorenz96() -> Rows:
    narrow, wide = hd.GaspariCohn(7.28), hd.GaspariCohn(10.9)
    for name, method, reference in [
        ("EnKF, 40, 1.06", hd.EnKF(40, 1.06), 0.22),
        ("DEnKF, 40, 1.01", hd.DEnKF(40, 1.01), 0.18),
        ("ETKF, 28, 1.02, rotation", hd.ETKF(28, 1.02, rotate=True), 0.18),
        ("Serial, 28, 1.02, rotation", hd.SerialEnKF(28, 1.02, rotate=True), 0.18),
        ("EnKF-N, 24, rotation", hd.EnKFN(24, rotate=True), 0.21),
        ("LETKF, 7, 1.04, rotation, half-width 7.28", hd.LETKF(7, 1.04, narrow, rotate=True), 0.22),
        ("Local serial, 7, 1.07, half-width 10.9", hd.SerialEnKF(7, 1.07, wide), 0.23),
    ]:
        yield row(name, method, LORENZ96, reference, runs=8)
    smoother = hd.EnKS(28, 10, 1.02)
    yield row("EnKS, 28, lag 10, 1.02 (smoothed)", smoother, LORENZ96, 0.114, runs=8, smoothed=True)


def sparse() -> Rows:
    method = hd.IEnKS(20, 4, 1.06, rotate=True)
    yield row("IEnKS, 20, lag 4, 1.06, rotation", method, LORENZ96_SPARSE, 0.31, runs=8, cycles=300)


def kuramoto() -> Rows:
    # The published values lose the truth now and then. The second of each pair is the nearest
    # setting tried that never did in 16 runs of seed 2.
    size = {"runs": 8, "cycles": 600}
    for inflation in (1.03, 1.04):
        method = hd.ETKF(20, inflation, rotate=True)
        yield row(f"ETKF, 20, {inflation}, rotation", method, KURAMOTO, 0.115, **size)
    for width in (25, 16):
        method = hd.LETKF(6, 1.06, hd.GaspariCohn(width), rotate=True, likelihood=False)
        yield row(f"LETKF, 6, 1.06, rotation, half-width {width}", method, KURAMOTO, 0.14, **size)


STUDIES = {study.__name__: study for study in (lorenz63, lorenz96, sparse, kuramoto)}

if __name__ == "__main__":
    print_table(HEADER, (line for name in sys.argv[1:] or STUDIES for line in STUDIES[name]()))
