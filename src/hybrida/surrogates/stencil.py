"""Surrogates on a ring that apply one local rule everywhere, and so fit rings of any size."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import check_count
from hybrida.numerics.rings import shifted
from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.dense import perceptron


def neighbours(z: Tensor, radius: int, inputs: int = 0) -> Tensor:
    """What each cell of `z` (..., n + inputs) sees, as (2 radius + 1 + inputs, cells).

    That is its neighbours, lowest first, and then the inputs, which are the same for all cells.
    The short axis comes first, so that the arithmetic runs along the long one.
    """
    if not inputs:
        return torch.stack(shifted(z, range(-radius, radius + 1))).flatten(1)
    ring, *drivers = z.split([z.shape[-1] - inputs] + [1] * inputs, -1)
    seen = [*shifted(ring, range(-radius, radius + 1)), *(u.expand_as(ring) for u in drivers)]
    return torch.stack(seen).flatten(1)


class LinearConv(Surrogate):
    """An affine function of the cells within `radius`. Other options are those of `Surrogate`.

    In this and the other ring surrogates, each input acts on every cell as a further neighbour.
    """

    def __init__(self, n: int | None = None, radius: int = 2, **options: Any) -> None:
        super().__init__(n, **options)
        self.radius = check_count("radius", radius, least=0)
        self.weight = nn.Parameter(torch.zeros(2 * radius + 1 + self.input_count))
        self.bias = nn.Parameter(torch.zeros(()))

    def network(self, z: Tensor) -> Tensor:
        cells = neighbours(z, self.radius, self.input_count)
        return (self.rule(cells) + self.bias).view(*z.shape[:-1], -1)

    def rule(self, cells: Tensor) -> Tensor:
        """The output (k,), less the bias, for k stencils `cells` (2 radius + 1 + inputs, k)."""
        return self.weight @ cells


class Bilinear(LinearConv):
    """An affine function of the cells within `radius`, plus all products of two of them.

    Products of neighbours are how advection looks on a grid; which of them matter is learned.
    """

    def __init__(self, n: int | None = None, radius: int = 2, **options: Any) -> None:
        super().__init__(n, radius, **options)
        self.products = nn.Parameter(torch.zeros(len(self.weight), len(self.weight)))

    def rule(self, cells: Tensor) -> Tensor:
        return (torch.addmm(self.weight.unsqueeze(-1), self.products, cells) * cells).sum(0)


class CNN(LinearConv):
    """A periodic convolution over the cells within `radius`, then pointwise layers.

    `hidden` gives the channels of each layer. No product of neighbours is built in.
    """

    def __init__(
        self,
        n: int | None = None,
        radius: int = 2,
        hidden: Sequence[int] = (32,),
        **options: Any,
    ) -> None:
        super().__init__(n, radius, **options)
        self.layers = perceptron(len(self.weight), hidden, 1)

    def rule(self, cells: Tensor) -> Tensor:
        z = cells
        for layer in self.layers:  # with the channels first, which is twice as fast for so few
            if isinstance(layer, nn.Linear):
                z = torch.addmm(layer.bias.unsqueeze(-1), layer.weight, z)
            else:
                z = layer(z)
        return super().rule(cells) + z.squeeze(0)
