"""A model's constants, forcing and boundary values as controls beside the initial state."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError
from hybrida.core.system import StateSpace
from hybrida.core.unknowns import Layout, Unknown, call_with

Values = dict[str, Tensor]
"""Tensors of a system, each flattened to (..., size), under names such as "dynamics.forcing"."""


def as_unknowns(controls: Mapping[str, Any] | None) -> dict[str, Unknown]:
    """`controls`, with each plain covariance made an `Unknown`."""
    controls = {} if controls is None else controls
    if not isinstance(controls, Mapping):
        raise InputError('controls maps names to covariances: {"dynamics.forcing": 1.0}.')
    unknowns = {k: c if isinstance(c, Unknown) else Unknown(c) for k, c in controls.items()}
    if any(unknown.drift is not None for unknown in unknowns.values()):
        raise InputError(
            "A control is constant within a window. For one that drifts, write "
            "Augmented(WeakVar4D(window), unknowns)."
        )
    return unknowns


class Controls:
    """The `unknowns` of `system`.

    Attributes:
        first_guess: Their prior means (size,), or medians if they are positive.
        shapes: The shapes in which the system holds them.
        ranks: The number of white variables that each takes.
    """

    def __init__(self, system: StateSpace, unknowns: dict[str, Unknown]) -> None:
        self._system, self._unknowns = system, unknowns
        shaped = {}
        if unknowns:
            layout = Layout(system, unknowns, localised=False)
            shaped = layout.values(torch.atleast_2d(layout.prior().mean).flatten(0, -2)[0])
        self.first_guess = {name: value.flatten() for name, value in shaped.items()}
        self.shapes = {name: value.shape for name, value in shaped.items()}
        self.ranks = [unknowns[name].cov.rank(value.numel()) for name, value in shaped.items()]

    def moved(self, guess: Values, white: Tensor) -> Values:
        """Copies (..., copies, size) of `guess`, moved by `white` (..., copies, ranks)."""
        values = {}
        pieces = white.split(self.ranks, dim=-1) if self.ranks else ()
        for (name, unknown), piece in zip(self._unknowns.items(), pieces, strict=True):
            value, step = guess[name].unsqueeze(-2), unknown.cov.colour(piece)
            values[name] = value * step.exp() if unknown.positive else value + step
        return values

    def model(self, guess: Values, white: Tensor) -> "Model":
        """The system with its unknowns `moved`."""
        return Model(self._system, self.moved(guess, white), self.shapes)


class Model:
    """`system`, with other `values` (..., size) for each entry of the states' leading axes."""

    def __init__(self, system: StateSpace, values: Values, shapes: dict[str, torch.Size]) -> None:
        self.system, self.values = system, values
        self._shaped = {k: v.reshape(*v.shape[:-1], *shapes[k]) for k, v in values.items()}
        self._axes = max((value.ndim - 1 for value in values.values()), default=0)

    def step(self, x: Tensor, time: int) -> Tensor:
        """As `StateSpace.step`."""
        if not self.values:
            return self.system.step(x, time)
        return call_with(self.system, "dynamics", self._shaped, x, time, self._axes)

    def measure(self, x: Tensor, time: int) -> Tensor:
        """As `StateSpace.measure`."""
        return call_with(self.system, "observe", self._shaped, x, time, self._axes)
