"""A small linear Gaussian system, and its exact posterior by conditioning one dense Gaussian."""

from dataclasses import dataclass, replace

import torch

import hybrida as hd


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@dataclass(frozen=True)
class Linear:
    dynamics: torch.Tensor
    operator: torch.Tensor
    mean: torch.Tensor
    cov: torch.Tensor
    obs_noise: torch.Tensor
    model_noise: torch.Tensor | None

    @classmethod
    def random(cls, n=3, m=2, model_noise=True, correlated=True, seed=0):
        generator = seeded(seed)

        def draw(*shape):
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        def positive(size):
            root = draw(size, size)
            return root @ root.T / size + 0.5 * torch.eye(size)

        obs_noise = 0.7 * positive(m)
        return cls(
            dynamics=0.9 * torch.linalg.qr(draw(n, n))[0] + 0.05 * draw(n, n),
            operator=torch.eye(m, n) + 0.3 * draw(m, n),
            mean=draw(n),
            cov=positive(n),
            obs_noise=obs_noise if correlated else obs_noise.diag().diag(),
            model_noise=0.2 * positive(n) if model_noise else None,
        )

    def but(self, **changes):
        return replace(self, **changes)

    def system(self):
        diagonal = torch.equal(self.obs_noise, self.obs_noise.diag().diag())
        return hd.StateSpace(
            dynamics=lambda x: x @ self.dynamics.to(x).T,
            observe=lambda x: x @ self.operator.to(x).T,
            prior=hd.Gaussian(self.mean, self.cov),
            obs_noise=self.obs_noise.diag() if diagonal else self.obs_noise,
            model_noise=self.model_noise,
            geometry=hd.Ring(self.mean.shape[-1]),
        )

    def observations(self, times=6, batch=(), seed=1):
        """Simulated rows, with one entry of row 1 and all of row 2 missing."""
        _, y = hd.simulate(self.system(), times, batch, seeded(seed))
        y[..., 1, 0] = y[..., 2, :] = torch.nan
        return y

    def smoothed(self, y):
        """The mean and variance (T, n) of every state given all of `y` (T, m), and log p(y)."""
        times, n = len(y), len(self.mean)
        powers = [torch.linalg.matrix_power(self.dynamics, k) for k in range(times)]
        zero = torch.zeros_like(self.cov)
        blocks = [[powers[i - j] if j <= i else zero for j in range(times)] for i in range(times)]
        response = torch.cat([torch.cat(row, dim=1) for row in blocks])
        noise = zero if self.model_noise is None else self.model_noise
        cov = response @ torch.block_diag(self.cov, *[noise] * (times - 1)) @ response.T
        mean = response[:, :n] @ self.mean
        seen = ~y.flatten().isnan()
        operator = torch.block_diag(*[self.operator] * times)[seen]
        total = operator @ cov @ operator.T
        total = total + torch.block_diag(*[self.obs_noise] * times)[seen][:, seen]
        gain = cov @ operator.T @ total.inverse()
        evidence = torch.distributions.MultivariateNormal(operator @ mean, (total + total.T) / 2)
        values = y.flatten()[seen]
        return (
            (mean + gain @ (values - operator @ mean)).view(times, n),
            (cov - gain @ operator @ cov).diag().view(times, n),
            evidence.log_prob(values),
        )

    def filtered(self, y):
        """The same, with each state given only the rows up to its own."""
        results = [self.smoothed(y[: k + 1]) for k in range(len(y))]
        mean, var = (torch.stack([result[i][-1] for result in results]) for i in (0, 1))
        return mean, var, results[-1][2]
