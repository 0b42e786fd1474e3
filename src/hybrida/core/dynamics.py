"""The base of every model that is given as an equation, physical or learned."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError, check_choice, check_count, check_positive
from hybrida.core.in_place import copying
from hybrida.core.timeline import Arguments, Spacing
from hybrida.numerics.integrators import INTEGRATORS, integrate

_ROUNDING = 1e-6
"""The share by which a gap may exceed a whole number of steps without costing one more."""
_MOST_STEPS = 10**6


class ODE(nn.Module):
    """dx/dt = tendency(x, inputs, t). One call advances states (..., n) from one row to the next.

    A subclass gives `tendency`, which names `inputs` and `t` if it needs them. Without times, a
    call takes `steps` steps of length `dt`. With times, it covers the gap to the next row in equal
    steps no longer than `dt`.

    Args:
        n: The state's size, or None for a model that fits states of any size.
        dt: The integrator's step.
        steps: The steps from one row to the next, where no times are given.
        integrator: The scheme: "rk4", "midpoint", "euler", or "radau" for a stiff equation.
    """

    def __init__(self, n: int | None, dt: float, steps: int = 1, integrator: str = "rk4") -> None:
        super().__init__()
        self.n = None if n is None else check_count("n", n)
        self.dt = check_positive("dt", dt)
        self.steps = check_count("steps", steps)
        self.integrator = check_choice("integrator", integrator, INTEGRATORS)
        self._tendency_takes = Arguments.named_by(self.tendency)
        kinds = [each.kind for each in inspect.signature(self.advance).parameters.values()]
        takes_all = inspect.Parameter.VAR_KEYWORD in kinds
        self._advance_takes = None if takes_all else Arguments.named_by(self.advance)

    def __init_subclass__(cls, **options: Any) -> None:
        # An integrator uses each stage's state again after the user's function has had it.
        super().__init_subclass__(**options)
        for name in () if cls.__module__.startswith("hybrida.") else ("tendency", "network"):
            if inspect.isfunction(vars(cls).get(name)):
                setattr(cls, name, copying(vars(cls)[name]))

    def tendency(self, x: Tensor) -> Tensor:
        """The time derivative at `x` (..., n).

        An argument named `inputs` gets the row's inputs (..., k), which hold over the whole gap.
        One named `t` gets the time (..., 1) of the integrator's stage.
        """
        raise NotImplementedError

    def advance(self, x: Tensor, *_: Any, **row: Any) -> Tensor:
        """Integrate `x` (..., n) over one call. A model with a scheme of its own overrides this.

        `row` holds those of `inputs`, `t` and `dt` that apply. An override that takes no `dt` is
        called once for each `dt * steps` of a gap, which must be a whole number of those.
        """
        if row:
            return ODE.integrate(self, self.tendency, x, self._tendency_takes, **row)
        return integrate(self.integrator, self.tendency, x, self.dt, self.steps)

    def substeps(self, t: Any = None, dt: Tensor | None = None) -> Iterator[tuple[Any, Any]]:
        """The start and length of each step that covers the gap `dt` (..., 1) from time `t`.

        Each batch entry takes the steps that it would take alone, and then steps of length zero.
        """
        if dt is None:
            yield from ((t if t is None else t + i * self.dt, self.dt) for i in range(self.steps))
            return
        longest = Spacing.of(dt).longest
        most = max(1, math.ceil(longest / self.dt * (1 - _ROUNDING)))
        if most > _MOST_STEPS:
            raise InputError(
                f"A gap of {longest:g} between two times would take {most:,} steps of "
                f"dt={self.dt:g}. Give the times in the model's own unit."
            )
        counts = (dt.detach().double() / self.dt * (1 - _ROUNDING)).ceil().clamp(1, most).to(dt)
        length = dt / counts
        for i in range(most):
            start = t if t is None else t + counts.clamp(max=i) * length
            yield start, length if i == 0 else length * (counts > i)

    def integrate(
        self,
        tendency: Callable[..., Tensor],
        x: Tensor,
        takes: Arguments | None = None,
        *,
        inputs: Tensor | None = None,
        t: Tensor | None = None,
        dt: Tensor | None = None,
    ) -> Tensor:
        """Integrate `tendency` from `x` (..., n) over one call, with this model's scheme.

        It gets `inputs` and `t` if it names them, or if `takes` does.
        """
        step, names = INTEGRATORS[self.integrator], (takes or Arguments.named_by(tendency)).names
        if inputs is not None and "inputs" in names:
            tendency = partial(tendency, inputs=inputs)
        if dt is None and (t is None or "t" not in names):
            return integrate(self.integrator, tendency, x, self.dt, self.steps)

        # Time is scaled so that a step has length 1: any scheme then takes a batch of lengths.
        def scaled(length: Tensor, x: Tensor) -> Tensor:
            return length * tendency(x)

        def with_clock(start: Tensor, length: Tensor | float, z: Tensor) -> Tensor:
            x, share = z[..., :-1], z[..., -1:]
            rate = length * tendency(x, t=start + length * share)
            return torch.cat([rate.expand_as(x), torch.ones_like(share)], -1)

        for start, length in ODE.substeps(self, t if "t" in names else None, dt):
            if start is not None:  # the share of the step done so far joins the state
                x = step(partial(with_clock, start, length), nn.functional.pad(x, (0, 1)), 1.0)
                x = x[..., :-1]
            else:
                x = step(partial(scaled, length), x, 1)
        return x

    @property
    def row_arguments(self) -> Arguments:
        """What a call takes of each row."""
        interval = self.dt * self.steps
        if type(self).forward is not ODE.forward:
            return replace(Arguments.named_by(self), interval=interval)
        takes = self._tendency_takes | (self._advance_takes or Arguments())
        return Arguments(takes.names - {"time"} | {"dt"}, takes.required - {"time"}, interval)

    def forward(self, x: Tensor, inputs: Any = None, t: Any = None, dt: Any = None) -> Tensor:
        """Advance `x` (..., n) from time `t` by `dt`, each a number or (..., 1), under `inputs`."""
        if self.n is not None and x.shape[-1:] != (self.n,):
            raise InputError(
                f"{type(self).__name__} has {self.n} variables, but got a state of shape "
                f"{tuple(x.shape)}. The state is the last axis, and has the prior mean's size."
            )
        if inputs is None and t is None and dt is None and not self._tendency_takes.required:
            return self.advance(x)
        given = {"inputs": inputs, "t": t, "dt": dt}
        row = {
            k: torch.atleast_1d(as_tensor(v, k)).to(x) for k, v in given.items() if v is not None
        }
        missing = self._tendency_takes.required - {"time"} - row.keys()
        row |= Arguments(missing, missing).values(x, 0)
        if self._advance_takes is None:
            return self.advance(x, **row)
        if "dt" in row and "dt" not in self._advance_takes.names:
            return self._repeat(x, **row)
        return self._own_scheme(x, row)

    def _own_scheme(self, x: Tensor, row: dict[str, Tensor]) -> Tensor:
        assert self._advance_takes is not None
        names = self._advance_takes.names
        if lost := (self._tendency_takes.names & row.keys()) - names:
            raise InputError(
                f"{type(self).__name__}'s tendency takes {min(lost)}, but its advance does not. "
                "Write advance(self, x, **row), and pass them on."
            )
        return self.advance(x, **{name: value for name, value in row.items() if name in names})

    def _repeat(self, x: Tensor, dt: Tensor, **row: Tensor) -> Tensor:
        """Cover the gap `dt` by whole calls of a scheme whose step is fixed."""
        spacing, interval = Spacing.of(dt), self.dt * self.steps
        for gap in spacing.gaps:
            if not spacing.same(gap, max(1, round(gap / interval)) * interval):
                raise InputError(
                    f"{type(self).__name__} works in discrete time, in steps of {interval:g}, but "
                    f"the times have a gap of {gap:g}. For uneven times, let its advance take dt; "
                    "or give times that are whole numbers of its steps apart."
                )
        for i in range(round(spacing.longest / interval)):
            now = row | {"t": row["t"] + i * interval} if "t" in row else row
            x = torch.where(dt > (i + 0.5) * interval, self._own_scheme(x, now), x)
        return x

    def extra_repr(self) -> str:
        return f"n={self.n}, dt={self.dt}, steps={self.steps}"
