"""Optimal interpolation, the Kalman filters and the particle methods on the chaotic benchmarks.

Name the rows to run, or none for all. Inflation, jitter and thresholds were tuned on seeds 1 to 3.
"""

import sys

import hybrida as hd
from experiments.benchmarks import HEADER, LORENZ63, LORENZ96, Benchmark, Method, row
from experiments.reporting import print_table


def on_climatology(benchmark: Benchmark, **selection: float) -> Method:
    """Optimal interpolation from the climate's mean and covariance, worked out when it runs."""

    def method(*arguments: object, **options: object) -> hd.Estimate:
        mean, cov = benchmark.climate
        return hd.OptimalInterpolation(cov, mean, **selection)(*arguments, **options)

    return method


ROWS = {
    "oi63": ("OI on climatology", on_climatology(LORENZ63), LORENZ63, 1.25),
    "oi96": ("OI on climatology", on_climatology(LORENZ96), LORENZ96, 0.95),
    "local96": ("The same, 7 nearest", on_climatology(LORENZ96, nearest=7), LORENZ96, 0.95),
    "ekf63": ("EKF, inflation 2.3", hd.KalmanFilter(2.3), LORENZ63, 0.92),
    "ekf96": ("EKF, inflation 1.045", hd.KalmanFilter(1.045), LORENZ96, 0.24),
    "unscented63": ("Unscented", hd.UnscentedKalmanFilter(), LORENZ63, None),
    "unscented96": ("Unscented, inflation 1.01", hd.UnscentedKalmanFilter(1.01), LORENZ96, None),
    "reduced96": ("Rank 30, inflation 1.05", hd.ReducedRankFilter(30, 1.05), LORENZ96, None),
    "particle100": (
        "Particle filter, 100, heavy jitter 3, threshold 0.3",
        hd.ParticleFilter(100, jitter=3.0, kernel="heavy", threshold=0.3),
        LORENZ63,
        0.38,
    ),
    "gaussian100": (
        "Particle filter, 100, Gaussian jitter 2.4, threshold 0.3",
        hd.ParticleFilter(100, jitter=2.4, threshold=0.3),
        LORENZ63,
        0.38,
    ),
    "particle800": (
        "Particle filter, 800, Gaussian jitter 1.3, threshold 0.2",
        hd.ParticleFilter(800, jitter=1.3, threshold=0.2),
        LORENZ63,
        0.28,
    ),
}


def main(names: list[str]) -> None:
    print_table(HEADER, (row(*ROWS[name]) for name in names or ROWS))


if __name__ == "__main__":
    main(sys.argv[1:])
