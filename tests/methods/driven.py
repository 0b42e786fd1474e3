"""A linear system with inputs, in continuous time, and its posterior by dense conditioning."""

from dataclasses import dataclass

import torch

import hybrida as hd
from tests.methods.linear import Linear, seeded

LENGTHS = (6, 4, 5)


@dataclass(frozen=True)
class Driven:
    """x' = x + dt ((A - I) x + B u + sin t), and y = H x + D u, with the noises of `linear`."""

    linear: Linear

    def gains(self):
        m, n = self.linear.operator.shape
        draws = torch.randn(n + m, 2, generator=seeded(5), dtype=torch.float64)
        return draws[:n], draws[n:]

    def system(self):
        (drive, feed), base = self.gains(), self.linear.system()

        def dynamics(x, inputs, t, dt):
            return x + dt * (base.dynamics(x) - x + inputs @ drive.T + t.sin())

        return base.replace(
            dynamics=dynamics, observe=lambda x, inputs: base.observe(x) + inputs @ feed.T
        )

    def records(self, lengths=LENGTHS, uneven=True):
        """y, inputs and times for a batch of records of these `lengths`, padded with NaN."""
        shape, generator = (len(lengths), max(lengths)), seeded(2)
        jitter = torch.rand(shape, generator=generator, dtype=torch.float64)
        times = (0.3 + uneven * jitter).cumsum(-1)
        inputs = torch.randn(*shape, 2, generator=generator, dtype=torch.float64)
        for i, length in enumerate(lengths):
            times[i, length:] = inputs[i, length:] = torch.nan
        _, y = hd.simulate(self.system(), times, inputs=inputs, generator=generator)
        y[:, 1, 0] = y[:, 2] = torch.nan
        return y, inputs, times

    def smoothed(self, y, inputs, times):
        """The mean and variance (T, n) of every state given all of `y` (T, m), and log p(y)."""
        linear, (drive, feed), count = self.linear, self.gains(), len(y)
        n = len(linear.mean)
        sources = torch.eye(count * n, dtype=torch.float64).split(n)
        rate = 0 * linear.cov if linear.model_noise is None else linear.model_noise
        means, responses, noises = [linear.mean], [sources[0]], [linear.cov]
        for k, gap in enumerate(times.diff()):
            step = torch.eye(n) + gap * (linear.dynamics - torch.eye(n))
            means.append(step @ means[-1] + gap * (drive @ inputs[k] + times[k].sin()))
            responses.append(step @ responses[-1] + sources[k + 1])
            noises.append(gap * rate)
        mean, response = torch.cat(means), torch.cat(responses)
        cov = response @ torch.block_diag(*noises) @ response.T
        seen = ~y.flatten().isnan()
        operator = torch.block_diag(*[linear.operator] * count)[seen]
        total = operator @ cov @ operator.T
        total = total + torch.block_diag(*[linear.obs_noise] * count)[seen][:, seen]
        departure = y.flatten()[seen] - operator @ mean - (inputs @ feed.T).flatten()[seen]
        gain = cov @ operator.T @ total.inverse()
        squares = departure @ total.inverse() @ departure
        return (
            (mean + gain @ departure).view(count, n),
            (cov - gain @ operator @ cov).diag().view(count, n),
            -(squares + (2 * torch.pi * total).logdet()) / 2,
        )

    def filtered(self, *record):
        """The same, with each state given only the rows up to its own."""
        ends = range(1, len(record[0]) + 1)
        results = [self.smoothed(*(part[:end] for part in record)) for end in ends]
        mean, var = (torch.stack([result[i][-1] for result in results]) for i in (0, 1))
        return mean, var, results[-1][2]
