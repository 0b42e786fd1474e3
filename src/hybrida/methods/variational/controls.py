"""A model's constants, forcing and boundary values as controls beside the initial state."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError
from hybrida.core.system import StateSpace
from hybrida.core.unknowns import Layout, Unknown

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
        if values:
            self._caller = _Caller(system)
            self._flat = {
                f"system.{k}": value.reshape(-1, *shapes[k]) for k, value in values.items()
            }

    def step(self, x: Tensor, time: int) -> Tensor:
        """As `StateSpace.step`."""
        return self._call("step", "dynamics.", x, time)

    def measure(self, x: Tensor, time: int) -> Tensor:
        """As `StateSpace.measure`."""
        return self._call("measure", "observe.", x, time)

    def _call(self, method: str, part: str, x: Tensor, time: int) -> Tensor:
        if not any(name.startswith(part) for name in self.values):
            return getattr(self.system, method)(x, time)

        # Mapped, not broadcast, so that the module sees its tensors in the shapes it knows.
        def one(values: Values, state: Tensor) -> Tensor:
            return torch.func.functional_call(self._caller, values, (method, state, time))

        leading = next(iter(self.values.values())).shape[:-1]
        try:
            flat = torch.vmap(one)(self._flat, x.flatten(0, len(leading) - 1))
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise InputError(
                f"Controls of {part[:-1]} are varied with torch.vmap, which allows no .item(), "
                f"branching on values, random draws or writing in place. ({error})"
            ) from error
        return flat.unflatten(0, leading)


class _Caller(nn.Module):
    def __init__(self, system: StateSpace) -> None:
        super().__init__()
        self.system = system

    def forward(self, method: str, x: Tensor, time: int) -> Tensor:
        return getattr(self.system, method)(x, time)
