"""Physics with a learned correction."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError
from hybrida.core.in_place import Copier
from hybrida.core.timeline import Arguments, Spacing
from hybrida.numerics.integrators import midpoint
from hybrida.surrogates.base import Surrogate, scaled


class Hybrid(ODE):
    """A physical model plus a learned `correction`, which starts at zero.

    A correction whose form is "tendency" joins the physical tendency inside the integrator. If the
    physics has a scheme of its own, as a stiff model does, it acts for half a call before it and
    half a call after. A correction whose form is "step" is added to the result of each call, so
    `physics` may be any module. With `learn`, the physical parameters are trained too.

    Inputs go to whichever of the two parts takes them. A "tendency" correction works at uneven
    times if the physics does. A correction with more variables than an `ODE` has adds hidden ones
    after those, which the physics leaves alone.
    """

    def __init__(self, physics: ODE, correction: Surrogate, learn: bool = False) -> None:
        if not isinstance(correction, Surrogate):
            raise InputError("correction must be a surrogate, such as hd.surrogates.CNN().")
        if isinstance(physics, ODE):
            n = physics.n and max(physics.n, correction.n or 0)
            super().__init__(n, physics.dt, physics.steps, physics.integrator)
        elif correction.form == "step":
            super().__init__(correction.n, correction.dt, correction.steps)
        else:
            raise InputError(
                f"{type(physics).__name__} has no tendency to correct: derive it from hd.ODE, "
                "or give the correction form='step'."
            )
        self.physics, self.correction, self._copier = physics, correction, Copier()
        self.hidden = self.n - physics.n if self.n and isinstance(physics, ODE) and physics.n else 0
        if learn and isinstance(physics, nn.Module):
            physics.requires_grad_()
        self.is_linear = all(getattr(part, "is_linear", False) for part in (physics, correction))
        driven = correction.row_arguments.required & {"inputs"}
        takes = Arguments.of(physics) | Arguments(driven, driven)
        self._physics_takes = Arguments.of(physics).names
        self._tendency_takes = Arguments(
            takes.names - {"time", "dt"}, takes.required - {"time", "dt"}
        )
        scheme = physics._advance_takes if isinstance(physics, ODE) else Arguments()
        if correction.form == "step" or (scheme is not None and "dt" not in scheme.names):
            self._advance_takes = self._tendency_takes

    @property
    def row_arguments(self) -> Arguments:
        """What a call takes of each row."""
        takes = self._tendency_takes
        names = takes.names | ({"time"} if "time" in self._physics_takes else {"dt"})
        return Arguments(names, takes.required, self._interval)

    @property
    def _interval(self) -> float:
        return self.dt * self.steps

    def forward(
        self, x: Tensor, inputs: Any = None, t: Any = None, dt: Any = None, time: int | None = None
    ) -> Tensor:
        """As for an `ODE`. The row's number `time` goes to physics that looks its rows up."""
        if time is None:
            return super().forward(x, inputs, t, dt)
        row = {"inputs": inputs, "t": t, "time": time}
        return self.advance(x, **{name: value for name, value in row.items() if value is not None})

    def tendency(self, x: Tensor, **row: Any) -> Tensor:
        own = x[..., : -self.hidden] if self.hidden else x
        physical = self.physics.tendency(own, **self._for_physics(row))
        physical = nn.functional.pad(physical, (0, self.hidden)) if self.hidden else physical
        return physical.add(self._change(row, x), alpha=1 / self._interval)

    def advance(self, x: Tensor, **row: Any) -> Tensor:
        change, own = partial(self._change, row), self._for_physics(row)
        if self.correction.form == "step":
            return self._physical(x, **own) + change(x)
        if type(self.physics).advance is ODE.advance:
            fixed = {"time": row.pop("time")} if "time" in row else {}
            return self.integrate(partial(self.tendency, **fixed), x, self._tendency_takes, **row)
        if "dt" not in row:
            return midpoint(change, self._physical(midpoint(change, x, 0.5), **own), 0.5)
        for start, length in self.substeps(own.get("t"), row["dt"]):
            length.spacing = Spacing((self.dt,), 0.0, self.dt, padded=True)
            half = partial(midpoint, scaled(change, length / self._interval), dt=0.5)
            x = half(self._physical(half(x), **own | {"t": start, "dt": length}))
        return x

    def _physical(self, x: Tensor, **row: Any) -> Tensor:
        if not self.hidden:
            return self._copier(self.physics, x, **row)
        return torch.cat([self.physics(x[..., : -self.hidden], **row), x[..., -self.hidden :]], -1)

    def _for_physics(self, row: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in row.items() if name in self._physics_takes}

    def _change(self, row: dict[str, Any], x: Tensor) -> Tensor:
        if not self.correction.input_count:
            return self.correction.change(x)
        return self.correction.change(x, row.get("inputs"))

    def equations(self) -> str:
        """Those of the physics and of the correction, as far as they can tell them."""
        parts: dict[str, Any] = {"": self.physics, "The correction adds:\n": self.correction}
        told = [k + part.equations() for k, part in parts.items() if hasattr(part, "equations")]
        return "\n".join(told)
