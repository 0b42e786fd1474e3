"""A simulation that observations never move, plus an error of its outputs that they do."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Covariance, Scaled, safe_sqrt
from hybrida.core.errors import InputError
from hybrida.core.parameters import Positive, as_tensor
from hybrida.core.system import Gaussian, StateSpace
from hybrida.core.timeline import Row
from hybrida.numerics.matrices import beside


def with_error_state(system: StateSpace, std: Any, memory: Any = 10.0) -> StateSpace:
    """`system` without model noise, and with an autoregressive error e added to what it observes.

        x[k+1] = dynamics(x[k]),   y[k] = observe(x[k]) + e[k] + observation noise
        e[k+1] = r e[k] + noise of variance (1 - r^2) std^2,   r = exp(-dt / memory)

    The state is [x, e]. Once a stable, driven system has forgotten its start, an analysis corrects
    only e, so a forecast fades into the free simulation. Train it with
    `ForecastLikelihood(None, horizon, correct="error")`, and run it with any filter.

    Args:
        std: The first guess (m,) at the spread of each observed column's error. It is learned.
        memory: The first guess at the time that an error lasts, in rows or in the unit of `times`.
    """
    std = as_tensor(std, "std").to(system.prior.mean)
    if std.ndim != 1:
        raise InputError("std needs an entry for each observed column: shape (m,).")
    dynamics = ErrorState(system.replace(model_noise=None), std, memory)
    return system.replace(
        dynamics=dynamics,
        observe=dynamics.observe,
        prior=_Prior(dynamics),
        model_noise=_FreshError(dynamics),
        geometry=None,
    )


class ErrorState(nn.Module):
    """The dynamics of `with_error_state`: those of `system`, and the decay of its errors."""

    def __init__(self, system: StateSpace, std: Tensor, memory: Any) -> None:
        super().__init__()
        self.system, self.sizes = system, [system.n, len(std)]
        self.observe = _Observe(system)
        self.var = Positive("std", std.square(), learn=True)
        self.memory = Positive("memory", as_tensor(memory, "memory").to(std).expand_as(std), True)
        self.row_arguments = system.dynamics_takes.passed_on()
        self.is_linear = getattr(system.dynamics, "is_linear", False)

    def kept(self, gap: Tensor | float) -> Tensor:
        """The share (..., m) of each error that is left after `gap` (..., 1)."""
        return torch.exp(-gap / self.memory())

    def forward(self, state: Tensor, time: int) -> Tensor:
        x, error = state.split(self.sizes, -1)
        gap = time.tensors.get("dt") if isinstance(time, Row) else None
        kept = self.kept(1.0 if gap is None else beside(gap, x))
        return torch.cat([self.system.step(x, time), kept.to(error) * error], -1)

    def equations(self) -> str:
        """Those of the simulation, if it can tell them, and the size and memory of each error."""
        std, memory = (
            ", ".join(f"{v:.3g}" for v in p.tolist()) for p in (self.var().sqrt(), self.memory())
        )
        told = getattr(self.system.dynamics, "equations", str)()
        return f"{told}\nThe error has a spread of {std}, and a memory of {memory}.".strip()


class _Observe(nn.Module):
    def __init__(self, system: StateSpace) -> None:
        super().__init__()
        self.system, self.row_arguments = system, system.observe_takes.passed_on()
        self.is_linear = getattr(system.observe, "is_linear", False)

    def forward(self, state: Tensor, time: int) -> Tensor:
        n = self.system.n
        simulated, error = self.system.measure(state[..., :n], time), state[..., n:]
        if simulated.shape != error.shape:
            raise InputError(f"std needs {simulated.shape[-1]} entries, one for each column.")
        return simulated + error


class _OfErrorState(Covariance):
    def __init__(self, dynamics: ErrorState) -> None:
        super().__init__()
        self.dynamics = dynamics

    @property
    def size(self) -> int:
        return sum(self.dynamics.sizes)


class _FreshError(_OfErrorState):
    """The noise that keeps the errors' variance steady, over `gap` rows."""

    def __init__(self, dynamics: ErrorState, gap: float = 1.0) -> None:
        super().__init__(dynamics)
        self.gap, self.var = gap, Positive("var", 1.0)

    def rank(self, n: int) -> int:
        return self.dynamics.sizes[1]

    def _renewed(self, gap: Tensor | float) -> Tensor:
        return safe_sqrt(-torch.expm1(-2 * gap / self.dynamics.memory()))

    def colour(self, white: Tensor) -> Tensor:
        std = self._renewed(self.gap) * (self.var() * self.dynamics.var()).sqrt()
        return nn.functional.pad(white * std.to(white), (self.dynamics.sizes[0], 0))

    def over(self, gap: Tensor) -> Covariance:
        scale = self._renewed(gap) / self._renewed(self.gap)
        return Scaled(self, nn.functional.pad(scale, (self.dynamics.sizes[0], 0), value=1.0))


class _FirstSpread(_OfErrorState):
    def rank(self, n: int) -> int:
        system = self.dynamics.system
        return system.prior.cov.rank(system.n) + self.dynamics.sizes[1]

    def colour(self, white: Tensor) -> Tensor:
        m = self.dynamics.sizes[1]
        x = self.dynamics.system.prior.cov.colour(white[..., :-m])
        return torch.cat([x, white[..., -m:] * self.dynamics.var().sqrt().to(white)], -1)


class _Prior(Gaussian):
    def __init__(self, dynamics: ErrorState) -> None:
        nn.Module.__init__(self)  # the mean is worked out, not held
        self.prior, self.m = dynamics.system.prior, dynamics.sizes[1]
        self.cov = _FirstSpread(dynamics)

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        return nn.functional.pad(self.prior.mean, (0, self.m))
