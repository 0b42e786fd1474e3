"""A single-mode laser, which obeys Lorenz's equations, and the detector that watches it."""

import torch
from torch import Tensor, nn

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError, check_positive
from hybrida.core.parameters import hold, hold_physical
from hybrida.core.timeline import Arguments


class Laser(ODE):
    """Lorenz-63 for the field x, the polarisation y and the used-up inversion z, as (..., 3).

    Time runs `speed` times as fast as in Lorenz's equations, so that a record's unknown time scale
    can be fitted. The four constants are held as the vector `logs` of their logarithms: they
    differ in size, and a fit must move them together.

    An intensity cannot tell (x, y) from (-x, -y), so each call ends on the side where x >= 0.
    That keeps an ensemble in one piece when the field changes sign.
    """

    logs: Tensor

    def __init__(
        self,
        dt: float = 0.5,
        steps: int = 2,
        *,
        sigma: float = 2.0,
        rho: float = 15.0,
        beta: float = 0.25,
        speed: float = 0.4,
        integrator: str = "rk4",
    ) -> None:
        super().__init__(3, dt, steps, integrator)
        given = {"sigma": sigma, "rho": rho, "beta": beta, "speed": speed}
        values = [check_positive(name, value) for name, value in given.items()]
        hold_physical(self, logs=torch.tensor(values, dtype=torch.float64).log())

    def _matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """A and B (3, 3), such that the tendency of a row v is v A + x v B."""
        sigma, rho, beta, speed = self.logs.to(like).exp()
        zero, one = like.new_zeros(()), like.new_ones(())
        linear = torch.stack([-sigma, rho, zero, sigma, -one, zero, zero, zero, -beta]).view(3, 3)
        return speed * linear, speed * like.new_tensor([[0, 0, 0], [0, 0, 1], [0, -1, 0]])

    def tendency(self, x: Tensor) -> Tensor:
        return _quadratic(x, *self._matrices(x))

    def advance(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        matrices = self._matrices(x)
        x = self.integrate(lambda v: _quadratic(v, *matrices), x, Arguments(), dt=dt)
        return torch.where(x[..., :1] < 0, x * x.new_tensor([-1, -1, 1]), x)

    def equations(self) -> str:
        """The equations, with the present constants."""
        sigma, rho, beta, speed = (f"{value:#.4g}" for value in self.logs.exp().tolist())
        return (
            f"dx/ds = {sigma} (y - x)\ndy/ds = x ({rho} - z) - y\ndz/ds = x y - {beta} z\n"
            f"s = {speed} t"
        )


def _quadratic(x: Tensor, linear: Tensor, products: Tensor) -> Tensor:
    return torch.addcmul(x @ linear, x[..., :1], x @ products)


class Intensity(nn.Module):
    """Observe `gain` (x^2 + `dark`), as (..., 1), where x is the state's first variable.

    `dark` is the reading without light, in units of x^2. With `learn`, both are trained.
    """

    calibration: Tensor

    def __init__(self, gain: float = 1.0, dark: float = 0.0, learn: bool = False) -> None:
        super().__init__()
        values = torch.tensor([check_positive("gain", gain), dark], dtype=torch.float64)
        if not values.isfinite().all():
            raise InputError(f"dark must be finite, not {dark}.")
        hold(self, "calibration", torch.stack([values[0].log(), values[1]]), learn)

    def forward(self, x: Tensor) -> Tensor:
        log_gain, dark = self.calibration.to(x)
        return log_gain.exp() * (x[..., :1].square() + dark)
