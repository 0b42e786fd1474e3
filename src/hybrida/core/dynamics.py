"""The base of every model that is given as an equation, physical or learned."""

from torch import Tensor, nn

from hybrida.core.errors import InputError, check_choice, check_count, check_positive
from hybrida.numerics.integrators import INTEGRATORS


class ODE(nn.Module):
    """dx/dt = tendency(x). One call advances states (..., n) by `steps` steps of length `dt`.

    A subclass gives `tendency`. `n` is None for a model that fits states of any size.
    """

    def __init__(self, n: int | None, dt: float, steps: int = 1, integrator: str = "rk4") -> None:
        super().__init__()
        self.n = None if n is None else check_count("n", n)
        self.dt = check_positive("dt", dt)
        self.steps = check_count("steps", steps)
        self.integrator = check_choice("integrator", integrator, INTEGRATORS)

    def tendency(self, x: Tensor) -> Tensor:
        """The time derivative at `x` (..., n)."""
        raise NotImplementedError

    def advance(self, x: Tensor) -> Tensor:
        """Integrate `x` (..., n) over one call. A model with a scheme of its own overrides this."""
        step = INTEGRATORS[self.integrator]
        for _ in range(self.steps):
            x = step(self.tendency, x, self.dt)
        return x

    def forward(self, x: Tensor) -> Tensor:
        if self.n is not None and x.shape[-1:] != (self.n,):
            raise InputError(
                f"{type(self).__name__} has {self.n} variables, but got a state of shape "
                f"{tuple(x.shape)}. The state is the last axis, and has the prior mean's size."
            )
        return self.advance(x)

    def extra_repr(self) -> str:
        return f"n={self.n}, dt={self.dt}, steps={self.steps}"
