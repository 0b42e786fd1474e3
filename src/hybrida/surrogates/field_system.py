"""The prior, the noise and the observation operator that go with a `Field`."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Covariance
from hybrida.core.geometry import Points
from hybrida.core.operators import Selection
from hybrida.core.parameters import Positive
from hybrida.core.system import Gaussian, StateSpace
from hybrida.numerics.matrices import cholesky, identity
from hybrida.surrogates.field import Field


def field_system(field: Field, obs_noise: Any) -> StateSpace:
    """The system of `field`, all of whose parts follow its weights.

    It observes the m columns of the whole grid, and gives zero on land.
    """
    return StateSpace(
        field,
        _Sea(field),
        prior=_Climate(field),
        obs_noise=obs_noise,
        model_noise=_Spread(field, long_run=False),
        # A mode is everywhere at once, so it cannot be localised.
        geometry=None if field.modes else Points(field.places, field.period),
    )


class _Sea(Selection):
    sea: Tensor

    def __init__(self, field: Field) -> None:
        sea = torch.zeros(field.m, dtype=torch.bool).index_fill(0, field.cells.cpu(), True)
        super().__init__((sea.cumsum(0) - 1).clamp(min=0))
        self.register_buffer("sea", sea)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) * self.sea


class _Spread(Covariance):
    """The covariance of the state about its season, or of the noise that one step adds."""

    def __init__(self, field: Field, long_run: bool) -> None:
        super().__init__()
        self.field, self.long_run, self.var = field, long_run, Positive("var", 1.0)

    @property
    def size(self) -> int:
        return self.field.n

    def _parts(self) -> tuple[Tensor, Tensor]:
        """The local covariance (c, c), and the modes' factor (k, n)."""
        field, laws = self.field, self.field.laws()
        modes = torch.cat([laws.patterns, identity(field.modes, laws.patterns)], -1)
        if self.long_run:
            return field.local_covariance(laws), modes
        return field.local_noise(laws), laws.shocks.mT @ modes

    def dense(self, like: Tensor) -> Tensor:
        local, modes = self._parts()
        padded = nn.functional.pad(local, (0, len(modes), 0, len(modes)))
        return (self.var() * torch.addmm(padded, modes.mT, modes)).to(like)

    def colour(self, white: Tensor) -> Tensor:
        local, modes = self._parts()
        own, shared = white.split([len(local), len(modes)], -1)
        cells = nn.functional.pad(own @ cholesky(local.double()).mT.to(white), (0, len(modes)))
        return (cells + shared @ modes.to(white)) * self.var().sqrt().to(white)


class _Climate(Gaussian):
    """The state at row 0 when only the date is known."""

    def __init__(self, field: Field) -> None:
        nn.Module.__init__(self)  # the mean is worked out, not held
        self.field, self.cov = field, _Spread(field, long_run=True)

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        return nn.functional.pad(self.field.climatology(0), (0, self.field.modes))
