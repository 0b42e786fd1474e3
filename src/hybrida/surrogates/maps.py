"""Maps over the cells of a field that learn how smooth they should be."""

import torch
from torch import Tensor, nn

from hybrida.core.parameters import Positive
from hybrida.numerics.random import Randomness, normal


def laplacian_basis(links: Tensor) -> tuple[Tensor, Tensor]:
    """The roughness (n,) and the orthonormal patterns (n, n) of a graph with weights `links`.

    The patterns are the graph's own sines and cosines: they follow coasts, and wrap with it.
    """
    values, patterns = torch.linalg.eigh(links.sum(-1).diag() - links)
    return values.clamp(min=0), patterns


class Coefficients(nn.Module):
    """`count` sets of `size` coefficients, each with a normal prior and a normal posterior.

    A set's prior variance falls with the roughness of the coefficient's pattern, as a Matern
    spectrum does. The posterior is that prior, updated by a learned `estimate` with a learned
    error. Training on draws from it, with `divergence` as the penalty, maximises a lower bound on
    the evidence. So the data decide how smooth each set is, and a needless one shrinks to zero.

    Args:
        spread, error: The first standard deviations of the prior at roughness 1, and the estimate.
        gain: How far a coefficient moves for a unit step of the optimiser.
    """

    def __init__(self, count: int, size: int, spread: float, error: float, gain: float = 1) -> None:
        super().__init__()

        def each(value: float) -> Positive:
            return Positive("A spectrum's parameter", torch.full((count, 1), value), learn=True)

        self.gain = gain
        self.estimate = nn.Parameter(torch.zeros(count, size))
        self.spread, self.knee, self.slope = each(spread**2), each(0.05), each(1.5)
        self.error, self.redness = each(error**2), each(1.0)

    def _posterior(self, roughness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the prior's variance, and the share of that variance which remains."""
        prior = self.spread() * ((1 + self.knee()) / (roughness + self.knee())) ** self.slope()
        error = self.error() * (roughness + 0.05) ** -self.redness().log()
        total = prior + error
        return self.gain * self.estimate * prior / total, prior, error / total

    def forward(
        self, roughness: Tensor, draw: bool = False, generator: Randomness = None
    ) -> Tensor:
        """The posterior mean (count, size) for patterns of `roughness` (size,), or a `draw`."""
        mean, prior, left = self._posterior(roughness)
        return mean + (prior * left).sqrt() * normal(mean.shape, mean, generator) if draw else mean

    def variance(self, roughness: Tensor) -> Tensor:
        """The posterior variance (count, size)."""
        _, prior, left = self._posterior(roughness)
        return prior * left

    def divergence(self, roughness: Tensor) -> Tensor:
        """The Kullback-Leibler divergence of the posterior from the prior."""
        mean, prior, left = self._posterior(roughness)
        return (mean.square() / prior + left - 1 - left.log()).sum() / 2

    @torch.no_grad()
    def start(self, coefficients: Tensor) -> None:
        """Take `coefficients` (count, size) as the estimate, and widen the prior to hold them."""
        self.estimate.copy_(coefficients / self.gain)
        if coefficients.numel():
            # The median, by sorting: on CUDA, torch.median has no deterministic kernel.
            middle = coefficients.square().sort().values[:, (coefficients.shape[-1] - 1) // 2, None]
            self.spread.log_value.copy_(torch.maximum(self.spread(), 2 * middle).log())
