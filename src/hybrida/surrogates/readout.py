"""A learned observation operator, which may see the inputs too."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError, check_count
from hybrida.core.timeline import Arguments
from hybrida.surrogates.dense import zero_linear


class Readout(nn.Module):
    """y = output_mean + output_std * (z[:m] + W [z, u] + b), for a standardised state z.

    W and b start at zero. It gives a physical model the gain and offset of a sensor, and lets a
    row's own inputs u show in its observations.

    Args:
        n, m: The sizes of the state and of an observation.
        sees: How many of the state's first variables W reaches; None for all.
        bends: Adds so many tanh units of each column's own z, for a sensor that is not linear.
        mean, std, inputs, input_mean, input_std: As for a `Surrogate`.
        output_mean, output_std: Of the observations; by default those of the first m variables.
    """

    held: Tensor
    free: Tensor
    centre: Tensor
    scale: Tensor
    output_mean: Tensor
    output_std: Tensor

    def __init__(
        self,
        n: int,
        m: int,
        sees: int | None = None,
        bends: int = 0,
        *,
        mean: Any = 0.0,
        std: Any = 1.0,
        inputs: int = 0,
        input_mean: Any = 0.0,
        input_std: Any = 1.0,
        output_mean: Any = None,
        output_std: Any = None,
    ) -> None:
        super().__init__()
        self.m, self.sees = check_count("m", m), check_count("sees", sees or n, m)
        self.input_count = k = check_count("inputs", inputs, 0)
        if self.sees > n:
            raise InputError(f"sees and m cannot exceed the state's size, {n}.")
        for name, of_state, of_inputs, of_outputs in (
            ("mean", mean, input_mean, output_mean),
            ("std", std, input_std, output_std),
        ):
            state = _sized(name, of_state, n)[: self.sees]
            both = torch.cat([state, _sized(f"input_{name}", of_inputs, k)]) if k else state
            output = state[:m] if of_outputs is None else _sized(f"output_{name}", of_outputs, m)
            self.register_buffer("centre" if name == "mean" else "scale", both)
            self.register_buffer(f"output_{name}", output.clone())
        if not (self.scale > 0).all() or not (self.output_std > 0).all():
            raise InputError("std, input_std and output_std must be positive.")
        self.linear = zero_linear(self.sees + k, m)
        self.register_buffer("held", torch.zeros(m, self.sees + k))
        self.register_buffer("free", torch.ones(self.sees + k, dtype=torch.bool))
        self.is_linear = not check_count("bends", bends, 0)
        if bends:  # they start evenly spread over two standard deviations to each side
            self.places = nn.Parameter((torch.arange(0.5, bends) * 4 / bends - 2).repeat(m, 1))
            self.sharpness = nn.Parameter(torch.full((m, bends), bends / 4))
            self.heights = nn.Parameter(torch.zeros(m, bends))
        driven = frozenset({"inputs"} if k else ())
        self.row_arguments = Arguments(driven, driven)

    @torch.no_grad()
    def start_from(self, other: "Readout", hold: int = 0) -> None:
        """Take the weights of `other`, which has the same units and sees no more variables.

        Those of the first `hold` variables then stay as they are, whatever is trained.
        """
        if other.sees > self.sees or other.input_count != self.input_count:
            raise InputError("A Readout starts only from one with its inputs, that sees no more.")
        weight, given = self.linear.weight.zero_(), other.weight()
        weight[:, : other.sees], weight[:, self.sees :] = given.tensor_split([other.sees], -1)
        self.linear.bias.copy_(other.linear.bias)
        self.held.copy_(weight)
        self.free.copy_(torch.arange(len(self.free)) >= min(hold, self.sees))

    def weight(self) -> Tensor:
        """W, (m, sees + k)."""
        return torch.where(self.free, self.linear.weight, self.held)

    def forward(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        """What is observed (..., m) of `x` (..., n), under `inputs` (..., k)."""
        seen = x[..., : self.sees]
        if self.input_count:
            if inputs is None or inputs.shape[-1] != self.input_count:
                raise InputError(f"This Readout needs inputs (..., T, {self.input_count}).")
            seen = torch.cat([seen, inputs.expand(*x.shape[:-1], -1)], -1)
        z = (seen - self.centre.to(x)) / self.scale.to(x)
        standard = z[..., : self.m] + (z @ self.weight().mT.to(z) + self.linear.bias.to(z))
        if not self.is_linear:
            steps = torch.tanh(self.sharpness * (z[..., : self.m, None] - self.places))
            standard = standard + (self.heights * steps).sum(-1).to(x)
        return torch.addcmul(self.output_mean.to(x), standard, self.output_std.to(x))


def _sized(name: str, value: Any, size: int) -> Tensor:
    value = as_tensor(value, name).double()
    if value.shape not in [(), (1,), (size,)] or not value.isfinite().all():
        raise InputError(f"{name} must be one finite number, or {size}.")
    return value.expand(size).clone()
