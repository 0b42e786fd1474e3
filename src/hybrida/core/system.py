"""The state-space model: what every method assimilates into."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Covariance, as_covariance
from hybrida.core.errors import InputError
from hybrida.core.geometry import Points
from hybrida.core.operators import Identity
from hybrida.core.parameters import hold
from hybrida.numerics.derivatives import Linearisation
from hybrida.numerics.random import Randomness, normal


class Gaussian(nn.Module):
    """A normal distribution. `mean` (..., n) may carry batch axes; `cov` is any covariance."""

    mean: Tensor

    def __init__(self, mean: Any, cov: Any) -> None:
        super().__init__()
        hold(self, "mean", mean if hasattr(mean, "dtype") else torch.as_tensor(mean))
        self.cov = as_covariance(cov, "The prior's cov")
        if self.mean.ndim == 0 or not self.mean.isfinite().all():
            raise InputError("The prior's mean must be finite, of shape (..., n); (1,) if scalar.")
        _check_size("The prior's cov", self.cov.size, self.mean.shape[-1], "its mean")


class StateSpace(nn.Module):
    """x[0] ~ prior;  x[k+1] = dynamics(x[k]) + model noise;  y[k] = observe(x[k]) + obs noise.

    Args:
        dynamics: Any module or function (..., n) -> (..., n).
        observe: Any module or function (..., n) -> (..., m). None is the identity.
        prior: The state at the first row of the observations.
        obs_noise: A variance, a vector of them, a matrix or a `Covariance`.
        model_noise: The same, or None. Added once per application of `dynamics`.
        geometry: Where the variables sit, for localisation.

    A `dynamics` or `observe` with an argument named `time` is given the row of its input: an int
    that starts at 0 and runs on when a method is continued from a state.
    """

    def __init__(
        self,
        dynamics: Callable[..., Tensor],
        observe: Callable[..., Tensor] | None = None,
        *,
        prior: Gaussian,
        obs_noise: Any,
        model_noise: Any = None,
        geometry: Points | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(prior, Gaussian):
            raise InputError(f"prior must be a Gaussian(mean, cov), not {type(prior).__name__}.")
        self.prior = prior
        self.dynamics = dynamics
        self.observe = observe  # type: ignore[assignment]
        self.obs_noise = obs_noise
        self.model_noise = model_noise
        self.geometry = geometry

    dynamics: Callable[..., Tensor]
    observe: Callable[..., Tensor]
    obs_noise: Covariance
    model_noise: Covariance | None
    _timed_dynamics: bool
    _timed_observe: bool

    def __setattr__(self, name: str, value: Any) -> None:
        """Parts may be swapped later, and take the same forms as in the constructor."""
        if name == "observe" and value is None:
            value = Identity()
        if name in ("dynamics", "observe"):
            if not callable(value):
                raise InputError(
                    f"{name} must be a module or a function, not {type(value).__name__}. "
                    "For a matrix A, write lambda x: x @ A.T."
                )
            self._modules.pop(name, None)
            vars(self)[f"_timed_{name}"] = takes_time(value)
        elif name == "obs_noise" or (name == "model_noise" and value is not None):
            if value is None:
                raise InputError("obs_noise is needed: give the observation error's variance.")
            value = as_covariance(value, name)
        if name == "model_noise" and value is not None:
            _check_size(name, value.size, self.n, "the state")
        if name == "geometry" and value is not None:
            _check_size(name, value.size, self.n, "the state")
        super().__setattr__(name, value)

    @property
    def n(self) -> int:
        """The number of state variables."""
        return self.prior.mean.shape[-1]

    @property
    def is_autonomous(self) -> bool:
        """Whether every row obeys the same laws, so that a record may be cut anywhere."""
        noises = [self.obs_noise, self.model_noise]
        varying = any(noise is not None and noise.at(0) is not noise for noise in noises)
        return not (self._timed_dynamics or self._timed_observe or varying)

    @property
    def observes_in_time(self) -> bool:
        """Whether `observe` takes the time."""
        return self._timed_observe

    def replace(self, **parts: Any) -> "StateSpace":
        """A system that shares all its parts with this one, except those given."""
        names = ("dynamics", "observe", "prior", "obs_noise", "model_noise", "geometry")
        return StateSpace(**{name: getattr(self, name) for name in names} | parts)

    def step(self, x: Tensor, time: int = 0) -> Tensor:
        """Advance `x` (..., n) from row `time` to the next, without noise."""
        result = self.dynamics(x, time=time) if self._timed_dynamics else self.dynamics(x)
        if not isinstance(result, Tensor) or result.shape != x.shape:
            raise InputError(
                f"dynamics turned a state of shape {tuple(x.shape)} into {_describe(result)}. "
                "It must map a tensor (..., n) to (..., n)."
            )
        return result

    def noisy_step(self, x: Tensor, time: int = 0, generator: Randomness = None) -> Tensor:
        """Advance `x` (..., n) from row `time` to the next, and add a draw of the model noise."""
        x = self.step(x, time)
        if self.model_noise is None:
            return x
        return x + self.model_noise.at(time).sample(x, generator)

    def measure(self, x: Tensor, time: int = 0) -> Tensor:
        """What would be observed (..., m) of `x` (..., n) at row `time`, without noise."""
        result = self.observe(x, time=time) if self._timed_observe else self.observe(x)
        if not isinstance(result, Tensor) or (result.ndim, result.shape[:-1]) != (
            x.ndim,
            x.shape[:-1],
        ):
            raise InputError(
                f"observe turned a state of shape {tuple(x.shape)} into {_describe(result)}. "
                "It must map a tensor (..., n) to (..., m); for one variable write x[..., :1]."
            )
        return result

    def count_observations(self, x: Tensor, time: int = 0) -> int:
        """The number m of observations of a state `x` (..., n), checked against `obs_noise`."""
        with torch.no_grad():
            predicted = self.measure(x, time)
            _check_size("obs_noise", self.obs_noise.size, predicted.shape[-1], "observe's output")
            if not (self.obs_noise.at(time).diagonal(predicted) > 0).all():
                raise InputError("obs_noise must be positive: give every observation a variance.")
        return predicted.shape[-1]

    def obs_locations(self, like: Tensor, time: int = 0) -> Tensor:
        """The places (m, d) of the observations; `like` gives the state's dtype and device.

        An operator says so itself with a method `locations(geometry, time)`. Otherwise each
        observation sits at the variable to which it is most sensitive.
        """
        if self.geometry is None:
            raise InputError(
                "Localisation needs to know where the variables sit: give the StateSpace a "
                "geometry, such as hd.Ring(n)."
            )
        if hasattr(self.observe, "locations"):
            return self.observe.locations(self.geometry, time)
        # Off the mean, where an operator such as x**2 may have no slope.
        x = self.prior.mean.detach().reshape(-1, self.n)[0].to(like)
        x = x + 0.01 * normal(x.shape, x, torch.Generator().manual_seed(0)).abs()
        m = self.count_observations(x, time)
        nearest = []
        for rows in torch.arange(m, device=x.device).split(max(1, 2**22 // max(self.n, m))):
            linear = Linearisation(lambda x: self.measure(x, time), x.expand(len(rows), -1))
            nearest.append(linear.adjoint(nn.functional.one_hot(rows, m).to(x)).abs().argmax(-1))
        return self.geometry.coordinates[torch.cat(nearest)]


def takes_time(function: Callable[..., Tensor]) -> bool:
    """Whether `function` has an argument named `time`."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # built-in functions such as torch.sin have no signature
        return False
    return "time" in signature.parameters


def _describe(result: object) -> str:
    return str(tuple(result.shape)) if isinstance(result, Tensor) else type(result).__name__


def _check_size(name: str, size: int | None, wanted: int, other: str) -> None:
    if size is not None and size != wanted:
        raise InputError(f"{name} has size {size}, but {other} has size {wanted}. They must match.")
