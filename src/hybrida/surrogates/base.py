"""What all surrogates share: units, and the choice between a tendency and a direct step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hybrida.core.angles import whole_turns
from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError, check_choice, check_count
from hybrida.core.parameters import as_tensor
from hybrida.core.timeline import Arguments
from hybrida.numerics.integrators import INTEGRATORS

FORMS = ("tendency", "step")


class Surrogate(ODE):
    """Dynamics given by a network. A subclass gives `network`, which should start at zero.

        dx/dt = std * network((x - mean) / std, (u - input_mean) / input_std) / (dt * steps)

    The network sees standardised states and inputs, and returns the change over one call, so one
    learning rate suits any units of space and time. The surrogate works in the data's units.

    Args:
        n: The state's size, or None for a network that fits any.
        dt, steps, integrator: As for a physical model. With `times`, make `dt * steps` a typical
            gap between two rows.
        form: "tendency" integrates the network, over gaps of any length. "step" adds its output
            to the state once, and so works in discrete time.
        mean, std: The state's typical value and spread: numbers, or (n,).
        inputs: The number k of inputs that drive the system.
        input_mean, input_std: Their typical value and spread: numbers, or (k,).
        periods: (n,) that of each variable which is an angle, and zero for the others. The network
            sees an angle within half a turn of its `mean`, however many turns the state has made.
    """

    mean: Tensor
    std: Tensor
    input_mean: Tensor
    input_std: Tensor
    periods: Tensor | None

    def __init__(
        self,
        n: int | None = None,
        *,
        dt: float = 1.0,
        steps: int = 1,
        integrator: str = "rk4",
        form: str = "tendency",
        mean: Any = 0.0,
        std: Any = 1.0,
        inputs: int = 0,
        input_mean: Any = 0.0,
        input_std: Any = 1.0,
        periods: Any = None,
    ) -> None:
        super().__init__(n, dt, steps, integrator)
        self.form = check_choice("form", form, FORMS)
        self.input_count = check_count("inputs", inputs, 0)
        self.register_buffer("mean", as_tensor(mean, "mean").clone())
        self.register_buffer("std", as_tensor(std, "std").clone())
        if not (self.std > 0).all():
            raise InputError("std must be positive.")
        self.register_buffer("periods", None if periods is None else as_tensor(periods, "periods"))
        if inputs:
            for name, value in (("input_mean", input_mean), ("input_std", input_std)):
                value = as_tensor(value, name)
                if value.shape not in [(), (1,), (inputs,)] or not value.isfinite().all():
                    raise InputError(f"{name} must be one finite number, or {inputs}.")
                self.register_buffer(name, value.clone())
            if not (self.input_std > 0).all():
                raise InputError("input_std must be positive. Give 1 for a constant input.")
        driven = frozenset({"inputs"} if inputs else ())
        if type(self).tendency is Surrogate.tendency:
            self._tendency_takes = Arguments(driven, driven)
        if form == "step" and type(self).advance is Surrogate.advance:
            self._advance_takes = Arguments(driven, driven)

    def network(self, z: Tensor) -> Tensor:
        """The change (..., n) over one call. `z` (..., n + k) is the state, then any inputs."""
        raise NotImplementedError

    def change(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The network's output (..., n) at `x` (..., n), in the data's units."""
        return self._driven(self.network, inputs)(self._standardise(x)).to(x) * self.std.to(x)

    def tendency(self, x: Tensor, inputs: Tensor | None = None) -> Tensor:
        change = self.change(x) if inputs is None else self.change(x, inputs)
        return change / (self.dt * self.steps)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        if self.form == "step":
            return x + self.change(x, **row)
        network, step = self._driven(self.network, row.get("inputs")), INTEGRATORS[self.integrator]
        z = start = self._standardise(x)
        for share in self._shares(row.get("dt")):
            z = step(network, z, share) if "dt" not in row else step(scaled(network, share), z, 1)
        return torch.addcmul(x, (z - start).to(x), self.std.to(x))

    def _shares(self, dt: Tensor | None) -> list[Any]:
        """The length of each step that covers the gap `dt` (..., 1), as a share of one call."""
        if dt is None:
            return [1 / self.steps] * self.steps
        dtype = next(self.parameters()).dtype
        return [(h / (self.dt * self.steps)).to(dtype) for _, h in self.substeps(None, dt)]

    def _standardise(self, x: Tensor) -> Tensor:
        anomalies = x - self.mean.to(x)
        if self.periods is not None:
            anomalies = anomalies - whole_turns(anomalies, self.periods.to(x))
        return (anomalies / self.std.to(x)).to(next(self.parameters()).dtype)

    def _standard_inputs(self, inputs: Tensor | None) -> Tensor:
        if inputs is None or inputs.shape[-1] != self.input_count:
            raise InputError(
                f"This {type(self).__name__} was made with inputs={self.input_count}, but got "
                f"{'none' if inputs is None else inputs.shape[-1]}. Pass inputs of shape "
                f"(..., T, {self.input_count})."
            )
        standard = (inputs - self.input_mean.to(inputs)) / self.input_std.to(inputs)
        return standard.to(next(self.parameters()).dtype)

    def _driven(
        self, network: Callable[[Tensor], Tensor], inputs: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        """`network` as a function of the standardised state alone."""
        if inputs is None and not self.input_count:
            return network
        u = self._standard_inputs(inputs)
        return lambda z: network(torch.cat([z, u.expand(*z.shape[:-1], -1)], -1))


def scaled(rate: Callable[[Tensor], Tensor], lengths: Tensor) -> Callable[[Tensor], Tensor]:
    """`rate` times `lengths` (..., 1), so that a step of 1 covers each batch entry's own length."""
    return lambda z: lengths * rate(z)
