"""Model errors along a window, correlated from each step to the next."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrida.core.covariance import Covariance
from hybrida.core.errors import InputError
from hybrida.numerics.random import Randomness, normal


@dataclass(frozen=True)
class ModelError:
    """A stationary first-order autoregression, for the steps from row `start` on.

    Each error has the covariance `noise`, and the given `correlation` with the one before it;
    None if they are independent. Series here are (..., steps, n).
    """

    noise: Covariance
    correlation: Tensor | None
    start: int

    def colour(self, white: Tensor) -> Tensor:
        """The errors that independent standard normal `white` (..., steps, rank) stands for."""
        if self.correlation is not None:
            first, later = white[..., :1, :], white[..., 1:, :] * self._renewal()
            white = self._accumulate(torch.cat([first, later], dim=-2))
        return self._scale(white, self.start)

    def whiten(self, errors: Tensor) -> Tensor:
        """The inverse of `colour`, up to a rotation, for `errors` (..., steps, n)."""
        present = torch.ones(errors.shape[-1], dtype=torch.bool, device=errors.device)
        pairs = self._by_step(errors, self.start)
        white = torch.cat([noise.whitener(present, e).apply(e) for noise, e in pairs], dim=-2)
        if self.correlation is None:
            return white
        later = (white[..., 1:, :] - self.correlation * white[..., :-1, :]) / self._renewal()
        return torch.cat([white[..., :1, :], later], dim=-2)

    def log_det(self, like: Tensor) -> Tensor:
        """The log-determinant (...) of the covariance of errors shaped `like` (steps, n)."""
        present = torch.ones_like(like[0], dtype=torch.bool)
        pairs = self._by_step(like, self.start)
        total = torch.stack([len(e) * noise.whitener(present, e).log_det for noise, e in pairs])
        if not total.isfinite().all():
            raise InputError(
                "The state form needs a model_noise that can be inverted. Add a variance to every "
                "variable, or use form='forcing'."
            )
        if self.correlation is None:
            return total.sum(0)
        return total.sum(0) + 2 * like[1:].numel() * self._renewal().log()

    def extend(
        self, known: Tensor, steps: int, random: bool, generator: Randomness = None
    ) -> Tensor:
        """Carry on `known`, whose first is the step into row `start`, to `steps` more than that.

        The new errors are the expected ones, or with `random` a draw.
        """
        *batch, count, n = known.shape
        new = known.new_zeros(*batch, steps + 1 - count, n)
        if new.shape[-2] <= 0:
            return known
        if random:
            white = normal((*new.shape[:-1], self.noise.rank(n)), new, generator)
            new = self._scale(white - white.mean(-3, keepdim=True), self.start + count - 1)
        if self.correlation is not None:
            new = torch.cat([known[..., -1:, :], new * self._renewal()], dim=-2)
            new = self._accumulate(new)[..., 1:, :]
        return torch.cat([known, new], dim=-2)

    def _renewal(self) -> Tensor:
        assert self.correlation is not None
        return (1 - self.correlation.square()).sqrt()

    def _accumulate(self, series: Tensor) -> Tensor:
        """z[k] = correlation * z[k-1] + series[k], by doubling the reach in each pass."""
        assert self.correlation is not None
        lag = 1
        while lag < series.shape[-2]:
            earlier = torch.nn.functional.pad(series[..., :-lag, :], (0, 0, lag, 0))
            series, lag = series + self.correlation**lag * earlier, 2 * lag
        return series

    def _scale(self, white: Tensor, start: int) -> Tensor:
        return torch.cat([noise.colour(w) for noise, w in self._by_step(white, start)], dim=-2)

    def _by_step(self, series: Tensor, start: int) -> list[tuple[Covariance, Tensor]]:
        """Pieces of `series` with their covariances: all in one, unless these vary in time."""
        if not self.noise.varies:
            return [(self.noise, series)]
        return [(self.noise.at(t), piece) for t, piece in enumerate(series.split(1, -2), start)]
