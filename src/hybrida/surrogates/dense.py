"""Surrogates in which every variable may act on every other."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import check_count
from hybrida.surrogates.base import Surrogate


def perceptron(inputs: int, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    """Smooth layers, as 4D-Var's second derivatives need, ending in one that starts at zero."""
    sizes = [inputs, *(check_count("A layer's width", size) for size in hidden)]
    layers = [layer for a, b in pairwise(sizes) for layer in (nn.Linear(a, b), nn.SiLU())]
    return nn.Sequential(*layers, zero_linear(sizes[-1], outputs))


def zero_linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    """A linear layer that starts at zero, so that training starts from persistence."""
    layer = nn.Linear(inputs, outputs, bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Linear(Surrogate):
    """A dense affine map of the state and any inputs. Other options are those of `Surrogate`.

    The last `delays` variables start out as delayed copies of the first ones. That gives a hidden
    state a meaning from the first step on, which training is then free to change.
    """

    def __init__(self, n: int, *, delays: int = 0, **options: Any) -> None:
        super().__init__(n, **options)
        self.linear = zero_linear(n + self.input_count, n)
        if check_count("delays", delays, 0):
            with torch.no_grad():
                self.linear.weight[-delays:, :n] = torch.eye(delays, n) - torch.eye(n)[-delays:]

    @property
    def is_linear(self) -> bool:
        """Whether a call is affine in the state: not if a subclass changes how it is made."""
        steps = ("network", "change", "tendency", "advance", "forward")
        same = all(getattr(type(self), name) is getattr(Linear, name) for name in steps)
        return same and self.periods is None

    def network(self, z: Tensor) -> Tensor:
        return self.linear(z)


class MLP(Linear):
    """An affine map plus a perceptron with layers of widths `hidden`."""

    def __init__(self, n: int, hidden: Sequence[int] = (64, 64), **options: Any) -> None:
        super().__init__(n, **options)
        self.layers = perceptron(n + self.input_count, hidden, n)

    def network(self, z: Tensor) -> Tensor:
        return self.linear(z) + self.layers(z)


class Quadratic(Linear):
    """An affine map plus all products of two variables or inputs: O(n^3) weights."""

    def __init__(self, n: int, **options: Any) -> None:
        super().__init__(n, **options)
        factors = n + self.input_count
        self.products = nn.Parameter(torch.zeros(n, factors, factors))

    def network(self, z: Tensor) -> Tensor:
        pairs = (z.unsqueeze(-1) * z.unsqueeze(-2)).flatten(-2)
        return self.linear(z) + pairs @ self.products.flatten(1).mT


class Feedback(Linear):
    """An affine map plus the powers, from 2 to `degree`, of a few learned projections.

    It is a linear system with a static nonlinearity in a feedback loop, such as a stiffening
    spring. It needs far fewer weights than a network, and a polynomial extrapolates where the true
    law is one.
    """

    def __init__(self, n: int, projections: int = 1, degree: int = 3, **options: Any) -> None:
        super().__init__(n, **options)
        self.degree = check_count("degree", degree, 2)
        self.project = nn.Linear(
            n + self.input_count, check_count("projections", projections), False
        )
        self.powers = zero_linear(projections * (degree - 1), n, bias=False)

    def network(self, z: Tensor) -> Tensor:
        # Halved, so that the powers of a standardised state stay near 1.
        projected = self.project(z) / 2
        powers = torch.cat([projected**power for power in range(2, self.degree + 1)], -1)
        return self.linear(z) + self.powers(powers)
