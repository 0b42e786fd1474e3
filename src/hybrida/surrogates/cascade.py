"""Physics that feeds a layer of learned stores, and is not disturbed by them."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.core.simulation import rollout
from hybrida.core.timeline import Arguments
from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.gated import gate_layer, relax


class Cascade(Surrogate):
    """A driven physical model, and then one layer of the stores of `Gated`.

    The stores' rates and targets are functions of the inputs and of the physical state. The physics
    keeps its meaning and its balances, since nothing acts back on it. The targets are bounded, so
    in conditions that training never met, the physics still sets the size of the response.
    Observe the state with a `Readout`, which learns what each variable adds.

    Args:
        physics: A module or function of the state and `inputs`, and of `dt` if it can be.
        n: The state's size: the physical variables, then the stores.
        stores, slowest: Their number, and the longest of their first time constants, in rows.
        options: Those of `Surrogate`, of which `inputs` is needed.
    """

    def __init__(
        self, physics: Any, n: int, stores: int = 8, slowest: float = 200.0, **options: Any
    ) -> None:
        super().__init__(n, **options)
        self.physics, self.takes = physics, Arguments.of(physics)
        if (
            not self.input_count
            or "inputs" not in self.takes.names
            or self.takes.required - {"inputs", "dt"}
        ):
            raise InputError("Cascade needs inputs=k, and physics that takes inputs but no time.")
        self.sizes = [check_count("n - stores", n - check_count("stores", stores)), stores]
        seen = self.input_count + self.sizes[0]
        self.gate, self.target = gate_layer(seen, stores, slowest), nn.Linear(seen, stores)

    @property
    def row_arguments(self) -> Arguments:
        """What a call takes of each row: `dt` only if the physics can cover any gap."""
        return Arguments(self.takes.names & {"inputs", "dt"}, frozenset({"inputs"}))

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        inputs, dt = (row[k].unsqueeze(-2) if k in row else None for k in ("inputs", "dt"))
        return self.simulate(x, inputs, dt).squeeze(-2)

    def simulate(self, x: Tensor, inputs: Tensor | None = None, dt: Tensor | None = None) -> Tensor:
        """The states (..., T, n) after `x` (..., n), for `inputs` (..., T, k), `dt` (..., T, 1)."""
        u, own = self._standard_inputs(inputs), self.sizes[0]
        row = {
            k: v
            for k, v in (("inputs", inputs), ("dt", dt))
            if k in self.takes.names and v is not None
        }
        physical = self._physical(x[..., :own], row)
        mean, std = (part.to(x).expand(x.shape[-1]) for part in (self.mean, self.std))
        z = ((physical - mean[:own]) / std[:own]).to(u)
        seen = torch.cat([u.expand(*z.shape[:-1], -1), z], -1)
        first = ((x[..., own:] - mean[own:]) / std[own:]).to(u)
        rows = 1.0 if dt is None else dt.to(u) / (self.dt * self.steps)
        stores = relax(first, 2 * torch.tanh(self.target(seen) / 2), self.gate(seen), rows)
        return torch.cat([physical, torch.addcmul(mean[own:], stores.to(x), std[own:])], -1)

    def _physical(self, x: Tensor, row: dict[str, Tensor]) -> Tensor:
        """The physical states (..., T, n) after `x`, for the tensors (..., T, k) of each `row`."""
        if row["inputs"].shape[-2] == 1:
            return self.physics(x.unsqueeze(-2), **row)
        inputs = nn.functional.pad(row["inputs"], (0, 0, 0, 1))
        times: Any = inputs.shape[-2]
        if "dt" in row:
            times = nn.functional.pad(row["dt"][..., 0].double().cumsum(-1), (1, 0))
        return rollout(self.physics, x, times, inputs=inputs, compile="auto")[..., 1:, :]

    def network(self, z: Tensor) -> Tensor:
        raise InputError("Cascade has no tendency, so it cannot be the correction of a Hybrid.")
