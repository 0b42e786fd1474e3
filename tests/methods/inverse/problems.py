"""A linear Gaussian inverse problem with its exact posterior, and a bent version of it."""

from dataclasses import dataclass, replace

import torch

from tests.methods.linear import Linear, seeded


@dataclass(frozen=True)
class Inverse:
    matrix: torch.Tensor
    prior: torch.Tensor
    y: torch.Tensor
    noise: torch.Tensor

    @classmethod
    def random(cls, n=3, m=5, members=12, batch=(), seed=0):
        """With correlated errors, and datum 1 missing."""
        linear, generator = Linear.random(n, m, seed=seed), seeded(seed + 1)
        white = torch.randn(*batch, members, n, generator=generator, dtype=torch.float64)
        y = torch.randn(*batch, m, generator=generator, dtype=torch.float64)
        y[..., 1] = torch.nan
        prior = linear.mean + white @ torch.linalg.cholesky(linear.cov).T
        return cls(linear.operator, prior, y, linear.obs_noise)

    def but(self, **changes):
        return replace(self, **changes)

    def linear(self, x):
        return x @ self.matrix.to(x).T

    def bent(self, x):
        return self.linear(x + 0.1 * x.sin())

    def solve(self, method, forward=None, seed=0, **options):
        options.setdefault("generator", seeded(seed))
        return method.solve(forward or self.bent, self.prior, self.y, self.noise, **options)

    def gain(self):
        """The Kalman gain (n, m) of the prior's sample covariance; zero for the missing data."""
        seen, cov = ~self.y.isnan(), self.prior.T.cov()
        matrix, gain = self.matrix[seen], torch.zeros_like(self.matrix.T)
        total = matrix @ cov @ matrix.T + self.noise[seen][:, seen]
        gain[:, seen] = cov @ matrix.T @ total.inverse()
        return gain

    def exact(self):
        """The posterior mean and covariance, for a prior with the sample's moments."""
        mean, cov, gain = self.prior.mean(0), self.prior.T.cov(), self.gain()
        departure = (self.y - self.matrix @ mean).nan_to_num()
        return mean + gain @ departure, cov - gain @ self.matrix @ cov

    def perturbed(self, seed=0):
        """The perturbed data (members, m) that a method draws first from that seed."""
        shape = (len(self.prior), len(self.y))
        white = torch.randn(shape, generator=seeded(seed), dtype=torch.float64)
        return self.y + (white - white.mean(0)) @ torch.linalg.cholesky(self.noise).T


def failing(forward, *failures):
    """`forward`, giving NaN at each (run, index of the members) in `failures`."""
    runs = iter(range(10**6))

    def wrapped(x):
        predicted, run = forward(x).clone(), next(runs)
        for when, index in failures:
            if run == when:
                predicted[index] = torch.nan
        return predicted

    return wrapped
