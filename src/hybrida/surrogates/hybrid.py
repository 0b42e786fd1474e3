"""Physics with a learned correction."""

from typing import Any

from torch import Tensor, nn

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError
from hybrida.numerics.integrators import midpoint
from hybrida.surrogates.base import Surrogate


class Hybrid(ODE):
    """A physical model plus a learned `correction`, which starts at zero.

    A correction whose form is "tendency" joins the physical tendency inside the integrator. If the
    physics has a scheme of its own, as a stiff model does, it acts for half a call before it and
    half a call after. A correction whose form is "step" is added to the result of each call, so
    `physics` may be any module. With `learn`, the physical parameters are trained too.
    """

    def __init__(self, physics: ODE, correction: Surrogate, learn: bool = False) -> None:
        if not isinstance(correction, Surrogate):
            raise InputError("correction must be a surrogate, such as hd.surrogates.CNN().")
        if isinstance(physics, ODE):
            super().__init__(physics.n, physics.dt, physics.steps, physics.integrator)
        elif correction.form == "step":
            super().__init__(correction.n, correction.dt, correction.steps)
        else:
            raise InputError(
                f"{type(physics).__name__} has no tendency to correct: derive it from hd.ODE, "
                "or give the correction form='step'."
            )
        self.physics, self.correction = physics, correction
        if learn and isinstance(physics, nn.Module):
            physics.requires_grad_()

    def tendency(self, x: Tensor) -> Tensor:
        return self.physics.tendency(x).add(self.correction.change(x), alpha=1 / self._interval)

    @property
    def _interval(self) -> float:
        return self.dt * self.steps

    def advance(self, x: Tensor) -> Tensor:
        change = self.correction.change
        if self.correction.form == "step":
            return self.physics(x) + change(x)
        if type(self.physics).advance is ODE.advance:
            return super().advance(x)
        return midpoint(change, self.physics(midpoint(change, x, 0.5)), 0.5)

    def equations(self) -> str:
        """Those of the physics and of the correction, as far as they can tell them."""
        parts: dict[str, Any] = {"": self.physics, "The correction adds:\n": self.correction}
        told = [k + part.equations() for k, part in parts.items() if hasattr(part, "equations")]
        return "\n".join(told)
