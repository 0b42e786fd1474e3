"""A gated recurrence, for systems that store and release what drives them."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.parameters import Positive
from hybrida.numerics.scan import linear_recurrence
from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.dense import zero_linear


def gate_layer(inputs: int, width: int, slowest: float) -> nn.Linear:
    """The gates of `width` stores, whose first time constants run from 2 rows to `slowest`."""
    gate = nn.Linear(inputs, width)
    times = torch.logspace(1, math.log2(check_positive("slowest", slowest)), width, 2)
    with torch.no_grad():
        gate.bias.copy_(torch.expm1(1 / times).log())
    return gate


def relax(first: Tensor, targets: Tensor, gates: Tensor, rows: Tensor | float) -> Tensor:
    """Stores (..., T, k) that near their `targets` at the rates softplus(`gates`) a row."""
    decay = -nn.functional.softplus(gates) * rows
    if decay.shape[-2] == 1:  # a filter's one row, for which a scan is all overhead
        return torch.lerp(first.unsqueeze(-2), targets, -decay.expm1())
    return linear_recurrence(decay.exp(), -decay.expm1() * targets, first)


class Gated(Surrogate):
    """Layers of stores s, each of which relaxes towards a target at a rate that it is told.

        s <- target + exp(-rate dt) (s - target),   columns = readout(s)

    A layer's rates and targets are functions of the inputs and of the layer below, never of its own
    stores. So it is stable by construction, covers a gap of any length in one step, and simulates
    a whole record at once by a parallel scan. It cannot oscillate by itself: it suits catchments,
    buildings and other systems that follow their inputs.

    Args:
        n: The state's size: the m columns, then the stores, which the layers share equally.
        m: The number of observed columns.
        layers: The number of layers.
        slowest: The stores' first time constants run from 2 rows to this many.
        memory: If given, a column's departure from the readout fades over about so many rows,
            which is learned. Otherwise it is gone after one step.
        bounded: Whether the targets pass through a tanh, so that a store can be full.
        options: Those of `Surrogate`, of which `inputs` is needed.
    """

    def __init__(
        self,
        n: int,
        m: int,
        layers: int = 2,
        slowest: float = 200.0,
        memory: float | None = None,
        bounded: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(n, **options)
        stores, layers = n - check_count("m", m), check_count("layers", layers)
        if not self.input_count:
            raise InputError("Gated follows its inputs, and has none: give inputs=k (data.inputs).")
        if stores < layers:
            raise InputError(
                f"Gated needs a hidden variable for each of its {layers} layers, and does well "
                f"with eight: make n {m + 8 * layers} (system.hidden={8 * layers})."
            )
        widths = [len(part) for part in torch.arange(stores).tensor_split(layers)]
        self.sizes, self.bounded = [m, *widths], bounded
        self.gates, self.targets = nn.ModuleList(), nn.ModuleList()
        for below, width in pairwise([0, *widths]):
            self.gates.append(gate_layer(self.input_count + below, width, slowest))
            self.targets.append(nn.Linear(self.input_count + below, width))
        self.readout = zero_linear(stores, m)
        self.memory = None if memory is None else Positive("memory", torch.full((m,), memory), True)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        inputs, dt = (row[k].unsqueeze(-2) if k in row else None for k in ("inputs", "dt"))
        return self.simulate(x, inputs, dt).squeeze(-2)

    def simulate(self, x: Tensor, inputs: Tensor | None = None, dt: Tensor | None = None) -> Tensor:
        """The states (..., T, n) after `x` (..., n), for `inputs` (..., T, k), `dt` (..., T, 1)."""
        u, layers = self._standard_inputs(inputs), []
        u = seen = u.expand(*x.shape[:-1], *u.shape[-2:])
        rows = 1.0 if dt is None else dt.to(u) / (self.dt * self.steps)
        columns, *stores = self._standardise(x).split(self.sizes, -1)
        for gate, target, first in zip(self.gates, self.targets, stores, strict=True):
            targets = target(seen).tanh() if self.bounded else target(seen)
            layers.append(relax(first, targets, gate(seen), rows))
            seen = torch.cat([u, layers[-1]], -1)
        z = torch.cat(layers, -1)
        readout = self.readout(z)
        if self.memory is not None:
            departure = (columns - self.readout(torch.cat(stores, -1))).unsqueeze(-2)
            elapsed = (rows * torch.ones_like(u[..., :1])).cumsum(-2)
            readout = readout + departure * torch.exp(-elapsed / self.memory())
        z = torch.cat([readout, z], -1)
        return torch.addcmul(self.mean.to(x), z.to(x), self.std.to(x))

    def network(self, z: Tensor) -> Tensor:
        raise InputError("Gated has no tendency, so it cannot be the correction of a Hybrid.")
