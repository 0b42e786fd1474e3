"""The Kuramoto-Sivashinsky equation."""

import math

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import check_count, check_positive
from hybrida.core.parameters import hold_physical
from hybrida.numerics.integrators import exponential_steps


class KuramotoSivashinsky(ODE):
    """u_t = -u u_x - instability u_xx - viscosity u_xxxx, at `n` points of a ring of `length`.

    Pseudo-spectral in space, without de-aliasing, and ETDRK4 in time. The spatial mean is
    conserved. Costs O(n log n) a step.
    """

    instability: Tensor
    viscosity: Tensor

    def __init__(
        self,
        n: int = 128,
        length: float = 32 * math.pi,
        dt: float = 0.5,
        steps: int = 1,
        *,
        instability: Tensor | float = 1.0,
        viscosity: Tensor | float = 1.0,
    ) -> None:
        super().__init__(check_count("n", n, least=4), dt, steps)
        self.length = check_positive("length", length)
        hold_physical(self, instability=instability, viscosity=viscosity)

    def tendency(self, x: Tensor) -> Tensor:
        waves = torch.fft.rfft(x)
        rates, flux = self._spectra(waves, x.shape[-1])
        return torch.fft.irfft(rates.to(x) * waves + flux * torch.fft.rfft(x * x), x.shape[-1])

    def advance(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        n, waves = x.shape[-1], torch.fft.rfft(x)
        rates, flux = self._spectra(waves, n)

        def advection(waves: Tensor) -> Tensor:
            return flux * torch.fft.rfft(torch.fft.irfft(waves, n).square())

        lengths = [length for _, length in self.substeps(None, dt)]
        return torch.fft.irfft(exponential_steps(rates, advection, waves, lengths), n)

    def _spectra(self, waves: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """Each wave's linear growth rate, and the factor that turns u^2 into -u u_x."""
        spacing = self.length / n / (2 * math.pi)
        k = torch.fft.rfftfreq(n, spacing, dtype=torch.float64, device=waves.device)
        return self.instability * k**2 - self.viscosity * k**4, (-0.5j * k).to(waves.dtype)
