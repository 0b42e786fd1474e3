"""A surrogate for stiff fields on a ring."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.numerics.integrators import exponential_steps
from hybrida.surrogates.base import Surrogate


class Semilinear(Surrogate):
    """A learned growth rate for each wave, integrated exactly, plus the network of `local`.

    Short waves may then be damped at any rate, where an explicit scheme would need tiny steps.
    Over one call a wave's rate is 1 - exp(f), so none grows by more than a factor of e; f is a
    series of `terms` cosines in the wavenumber. It starts as a diffusion that removes the shortest
    waves: they are too faint in the data to teach their own decay. Each of the `steps` steps of
    ETDRK4 costs four calls of the network and eight FFTs. Other options are those of `Surrogate`.
    """

    def __init__(
        self, local: Surrogate, n: int | None = None, terms: int = 8, **options: Any
    ) -> None:
        super().__init__(n, **options)
        if self.form != "tendency" or self.integrator != "rk4":
            raise InputError("Semilinear has its own integrator: leave form and integrator out.")
        if not isinstance(local, Surrogate):
            raise InputError("local must be a surrogate on a ring, such as Bilinear() or CNN().")
        if local.input_count != self.input_count:
            raise InputError(f"Give Semilinear and local the same inputs={local.input_count}.")
        self.local = local
        self.spectrum = nn.Parameter(torch.zeros(check_count("terms", terms, 2)))
        with torch.no_grad():
            self.spectrum[0], self.spectrum[1] = 2.0, -2.0

    def rates(self, n: int) -> Tensor:
        """The growth rates (n // 2 + 1,), over one call, of the waves on a ring of `n` cells."""
        angles = 2 * math.pi * torch.fft.rfftfreq(n).to(self.spectrum)
        orders = torch.arange(len(self.spectrum)).to(angles)
        return -torch.expm1(torch.outer(angles, orders).cos() @ self.spectrum)

    def network(self, z: Tensor) -> Tensor:
        n = z.shape[-1] - self.input_count
        linear = torch.fft.irfft(self.rates(n) * torch.fft.rfft(z[..., :n]), n)
        return linear + self.local.network(z)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        n, start = x.shape[-1], self._standardise(x)
        waves, network = torch.fft.rfft(start), self._driven(self.local.network, row.get("inputs"))

        def local(waves: Tensor) -> Tensor:
            return torch.fft.rfft(network(torch.fft.irfft(waves, n)))

        waves = exponential_steps(self.rates(n), local, waves, self._shares(row.get("dt")))
        return torch.addcmul(x, (torch.fft.irfft(waves, n) - start).to(x), self.std.to(x))
