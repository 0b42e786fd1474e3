"""Systems with memory, rewritten as ordinary ones on a longer state, so that any method runs them.

The present state always comes first: `estimate.mean[..., :n]` is the original system's.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.covariance import Covariance, Scaled, safe_sqrt
from hybrida.core.errors import InputError, check_count
from hybrida.core.geometry import Points
from hybrida.core.parameters import hold
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Arguments, Row
from hybrida.numerics.matrices import beside


def with_coloured_noise(
    system: StateSpace, correlation: Tensor | float, keep_growth: bool = False
) -> StateSpace:
    """`system` with model noise that persists in time, on the state [x, q] of size 2 n.

    q[k+1] = correlation q[k] + fresh noise, with the covariance of `system.model_noise` throughout,
    and x[k+1] = dynamics(x[k]) + c q[k+1]. An analysis updates q too, and so estimates the model's
    error. c is 1, unless `keep_growth` lowers it step by step so that the noise piles up exactly
    as fast as white noise would (Evensen, equation 12.20). The correlation is per row, so times
    must be even; c is then multiplied by the root of their gap.
    """
    if system.model_noise is None:
        raise InputError("The system has no model_noise to colour: give it one.")
    if system.model_noise.varies:
        raise InputError("Coloured noise needs a model_noise that is the same at every row.")
    n = system.n
    dynamics = _Coloured(system, correlation, keep_growth)
    cov = _Copies(system.prior.cov, n, [1, 0]) + _Copies(system.model_noise, n, [0, 1])
    return system.replace(
        dynamics=dynamics,
        observe=_Present(system, system.observe_takes),
        prior=system.prior.extended(lambda mean: nn.functional.pad(mean, (0, n)), cov),
        model_noise=_FreshNoise(system.model_noise, n, dynamics),
        geometry=_repeated(system.geometry, 2),
    )


def with_history(
    system: StateSpace, observe: Callable[..., Tensor], lag: int = 1, obs_noise: Any = None
) -> StateSpace:
    """`system` observed through its last `lag` + 1 states, as time differences and means are.

    `observe` maps those states (..., lag + 1, n), newest first, to (..., m). Before the first row
    the state is taken to have stood still, so mark what reaches back further with NaN. It may name
    `inputs`, `t` or `time`, and gets those of the newest row, shaped to broadcast against (..., m).
    """
    n, copies = system.n, check_count("lag", lag) + 1
    cov = _Copies(system.prior.cov, n, [1] * copies)
    noise, newest = system.model_noise, [1] + [0] * lag
    return StateSpace(
        _Shifted(system, system.dynamics_takes),
        _Recent(observe, n),
        prior=system.prior.extended(lambda mean: mean.tile(copies), cov),
        obs_noise=system.obs_noise if obs_noise is None else obs_noise,
        model_noise=None if noise is None else _Copies(noise, n, newest),
        geometry=_repeated(system.geometry, copies),
        stochastic=system.stochastic,
    )


class _Copies(Covariance):
    """One draw (n,) from `cov`, repeated side by side, each copy times its entry of `gains`."""

    def __init__(self, cov: Covariance, n: int, gains: list[Any]) -> None:
        super().__init__()
        self.cov, self.n, self.gains = cov, n, gains

    @property
    def size(self) -> int:
        return self.n * len(self.gains)

    def rank(self, n: int) -> int:
        return self.cov.rank(self.n)

    def at(self, time: int) -> Covariance:
        current = self.cov.at(time)
        return self if current is self.cov else _Copies(current, self.n, self.gains)

    def colour(self, white: Tensor) -> Tensor:
        draw = self.cov.colour(white)
        return torch.cat([gain * draw for gain in self.gains], dim=-1)

    def diagonal(self, like: Tensor) -> Tensor:
        var = self.cov.diagonal(like[..., : self.n])
        return torch.cat([gain**2 * var for gain in self.gains])


class _Part(nn.Module):
    """Calls the part of `system` that has the arguments `takes`."""

    def __init__(self, system: StateSpace, takes: Arguments) -> None:
        super().__init__()
        self.system, self.row_arguments = system, takes.passed_on()


class _Coloured(_Part):
    correlation: Tensor

    def __init__(self, system: StateSpace, correlation: Tensor | float, keep_growth: bool) -> None:
        counts = Arguments(frozenset({"time"} if keep_growth else ()))
        super().__init__(system, system.dynamics_takes | counts)
        value = as_tensor(correlation, "correlation")
        if value.ndim or not 0 <= value < 1:
            raise InputError(
                f"correlation must be a number from 0 to below 1, not {correlation}. For a time "
                "scale tau it is exp(-dt / tau)."
            )
        hold(self, "correlation", value)
        self.keep_growth = keep_growth

    def scale(self, time: int) -> Tensor | float:
        """The factor c of the step from row `time`."""
        if not self.keep_growth or time == 0:
            return 1.0
        rho = self.correlation
        shared = rho * ((1 - rho ** (2 * time)) / (1 - rho**2)).sqrt()  # with all earlier steps
        return (1 + shared**2).sqrt() - shared

    def forward(self, state: Tensor, time: int) -> Tensor:
        x, noise = state.chunk(2, dim=-1)
        noise = self.correlation * noise
        scale = self.scale(time)
        if isinstance(time, Row) and time.spacing is not None:
            time.spacing.check_even("Coloured noise", "Put the record on a regular step.")
            scale = scale * safe_sqrt(beside(time.tensors["dt"], x))
        return torch.cat([self.system.step(x, time) + scale * noise, noise], dim=-1)


class _FreshNoise(Covariance):
    """The part of coloured noise that is new at each step. It enters both x and q."""

    def __init__(self, cov: Covariance, n: int, process: _Coloured) -> None:
        super().__init__()
        self.cov, self.n, self.process = cov, n, process

    @property
    def size(self) -> int:
        return 2 * self.n

    def at(self, time: int) -> Covariance:
        fresh = (1 - self.process.correlation**2).sqrt()
        return _FreshStep(self.cov, self.n, [self.process.scale(time) * fresh, fresh])


class _FreshStep(_Copies):
    def over(self, gap: Tensor) -> Covariance:
        # q keeps the variance per unit of time, so only what enters x grows with the gap.
        scales = torch.cat([safe_sqrt(gap), (gap > 0).to(gap)], -1)
        return Scaled(self, scales.repeat_interleave(self.n, -1))


class _Present(_Part):
    def forward(self, state: Tensor, time: int) -> Tensor:
        return self.system.measure(state[..., : self.system.n], time)

    def locations(self, geometry: Points, time: int) -> Tensor:
        return self.system.obs_locations(self.system.prior.mean, time)


class _Shifted(_Part):
    def forward(self, state: Tensor, time: int) -> Tensor:
        n = self.system.n
        return torch.cat([self.system.step(state[..., :n], time), state[..., :-n]], dim=-1)


class _Recent(nn.Module):
    def __init__(self, observe: Callable[..., Tensor], n: int) -> None:
        super().__init__()
        self.observe, self.n, self.row_arguments = observe, n, Arguments.of(observe)

    def forward(self, state: Tensor, **row: Any) -> Tensor:
        return self.observe(state.unflatten(-1, (-1, self.n)), **row)


def _repeated(geometry: Points | None, copies: int) -> Points | None:
    if geometry is None:
        return None
    return Points(geometry.coordinates.repeat(copies, 1), geometry.period)
