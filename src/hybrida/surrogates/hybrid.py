"""Physics with a learned correction."""

from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError
from hybrida.surrogates.base import Surrogate


class Hybrid(ODE):
    """A physical model plus a learned `correction`, which starts at zero.

    A correction whose form is "tendency" joins the physical tendency inside the integrator. One
    whose form is "step" is added to the result of each call, so `physics` may be any module.
    """

    def __init__(self, physics: ODE, correction: Surrogate) -> None:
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

    def tendency(self, x: Tensor) -> Tensor:
        return self.physics.tendency(x) + self.correction.change(x) / (self.dt * self.steps)

    def advance(self, x: Tensor) -> Tensor:
        if self.correction.form == "step":
            return self.physics(x) + self.correction.change(x)
        return super().advance(x)
