"""The state-space model: what every method assimilates into."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.angles import check_angles, joined
from hybrida.core.arrays import as_tensor, plain
from hybrida.core.covariance import Covariance, TimeVarying, as_covariance
from hybrida.core.covariance.forms import Derived
from hybrida.core.errors import InputError
from hybrida.core.geometry import Points
from hybrida.core.operators import Identity, Selection
from hybrida.core.parameters import hold
from hybrida.core.timeline import Arguments, Row, Timeline
from hybrida.numerics.derivatives import Linearisation
from hybrida.numerics.matrices import beside
from hybrida.numerics.random import Randomness, normal
from hybrida.numerics.transforms import readable


class Gaussian(nn.Module):
    """A normal distribution. `mean` (..., n) may carry batch axes; `cov` is any covariance.

    A list of numbers is held in torch's default dtype, and has all its digits again in float64.
    """

    mean: Tensor
    _digits: Tensor | None = None

    def __init__(self, mean: Any, cov: Any) -> None:
        super().__init__()
        tensor = as_tensor(mean, "The prior's mean")
        typed = not isinstance(mean, list | tuple) or all(hasattr(part, "dtype") for part in mean)
        if not typed and not tensor.requires_grad:
            self._digits, tensor = tensor.double(), tensor.to(torch.get_default_dtype())
        hold(self, "mean", tensor)
        self.cov = as_covariance(cov, "The prior's cov")
        if self.mean.ndim == 0 or not plain(self.mean.isfinite()).all():
            raise InputError("The prior's mean must be finite, of shape (..., n); (1,) if scalar.")
        _check_size("The prior's cov", self.cov.size, self.mean.shape[-1], "its mean")

    def mean_in(self, dtype: torch.dtype) -> Tensor:
        """The mean in `dtype`, with the digits that it was given with."""
        mean, digits = self.mean, self._digits
        if digits is None or dtype != torch.float64 or digits.shape != mean.shape:
            return mean.to(dtype)
        digits, wide = digits.to(mean.device), mean.double()
        return wide + torch.where(digits.float() == wide, digits - wide.detach(), 0)

    def extended(self, function: Callable[[Tensor], Tensor], cov: Any) -> "Gaussian":
        """The Gaussian with `function` of this mean, and the covariance `cov`."""
        result = Gaussian(function(self.mean), cov)
        if self._digits is not None:
            result._digits = function(self.mean_in(torch.float64)).detach()
        return result

    def _apply(self, *arguments: Any, **options: Any) -> "Gaussian":
        super()._apply(*arguments, **options)
        if self._digits is not None and not self.mean.requires_grad and not self.mean.is_meta:
            self.mean = self.mean_in(self.mean.dtype)  # after .double()
        return self


class StateSpace(nn.Module):
    """x[0] ~ prior;  x[k+1] = dynamics(x[k]) + model noise;  y[k] = observe(x[k]) + obs noise.

    Args:
        dynamics: Any module or function (..., n) -> (..., n).
        observe: Any module or function (..., n) -> (..., m). None is the identity.
        prior: The state at the first row of the observations.
        obs_noise: A variance, a vector of them, a matrix or a `Covariance`.
        model_noise: The same, or None. Added at each step; with times, a variance per unit of time.
        geometry: Where the variables sit, for localisation.
        angles: The observations that are angles, by position, with their periods: {0: 360}. Their
            residuals go the short way round. The state is not wrapped, and may count whole turns.
        stochastic: Say so if `dynamics` or `observe` draws random numbers on purpose. Ensemble and
            particle filters then run it; otherwise it is refused, as a likely mistake.

    After the state, `dynamics` and `observe` may name any of these arguments. The tensors broadcast
    against the state. One with a default is passed only if the call has `inputs` or `times`.

    - `inputs` (..., k): the row's inputs, which hold until the next row.
    - `t` (..., 1): the row's time; without `times`, its number.
    - `dt` (..., 1): the gap to the next row; without `times`, 1. Uneven times need it.
    - `time`: the row's number as an int, which runs on when a method is continued from a state.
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
        angles: Mapping[int, float] | None = None,
        stochastic: bool = False,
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
        self.stochastic = stochastic
        self.angles = angles  # type: ignore[assignment]

    dynamics: Callable[..., Tensor]
    observe: Callable[..., Tensor]
    obs_noise: Covariance
    model_noise: Covariance | None
    angles: dict[int, float]
    dynamics_takes: Arguments
    observe_takes: Arguments
    timeline: Timeline | None = None
    """The inputs and times of the record that this system is bound to by `along`."""
    _expected: tuple[int, int] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        """Parts may be swapped later, and take the same forms as in the constructor."""
        if name == "observe" and value is None:
            value = Identity()
        if name in ("dynamics", "observe"):
            if isinstance(value, type):
                raise InputError(f"{name} is a class: make an instance, as {value.__name__}(...).")
            if not callable(value):
                raise InputError(
                    f"{name} must be a module or a function, not {type(value).__name__}. "
                    "For a matrix A, write lambda x: x @ A.T."
                )
            self._modules.pop(name, None)
            vars(self)[f"{name}_takes"] = Arguments.of(value)
        elif name == "obs_noise" or (name == "model_noise" and value is not None):
            if value is None:
                raise InputError("obs_noise is needed: give the observation error's variance.")
            value = as_covariance(value, name)
        if name == "angles":
            value = check_angles(value)
        if name == "model_noise" and value is not None:
            _check_size(name, value.size, self.n, "the state")
            if isinstance(value, TimeVarying) and value.unknown[:-1].any():
                raise InputError("model_noise holds NaN: give every step a variance, or zero.")
        if name == "geometry" and value is not None:
            _check_size(name, value.size, self.n, "the state")
        super().__setattr__(name, value)

    @property
    def n(self) -> int:
        """The number of state variables."""
        return self.prior.mean.shape[-1]

    @property
    def takes_inputs(self) -> bool:
        """Whether `dynamics` or `observe` has an argument named `inputs`."""
        return "inputs" in (self.dynamics_takes | self.observe_takes).names

    @property
    def needs_time(self) -> bool:
        """Whether `dynamics` or `observe` requires the time `t`, as a season does."""
        return "t" in (self.dynamics_takes | self.observe_takes).required

    @property
    def needs_row_number(self) -> bool:
        """Whether a part looks rows up by the int `time`, so that a batch must share its rows."""
        noises = [self.obs_noise, _as_given(self.model_noise)]
        varying = any(noise is not None and noise.varies for noise in noises)
        return varying or "time" in (self.dynamics_takes | self.observe_takes).names

    @property
    def is_autonomous(self) -> bool:
        """Whether every row obeys the same laws, so that a record may be cut anywhere."""
        driven = (self.dynamics_takes | self.observe_takes).required & {"inputs", "t"}
        return self.timeline is None and not driven and not self.needs_row_number

    @property
    def observes_in_time(self) -> bool:
        """Whether `observe` may differ from row to row."""
        return bool(self.observe_takes.names)

    def replace(self, **parts: Any) -> "StateSpace":
        """A system that shares all its parts with this one, except those given."""
        names = ("dynamics", "observe", "prior", "obs_noise", "geometry", "angles", "stochastic")
        own = {name: getattr(self, name) for name in names}
        own["model_noise"] = _as_given(self.model_noise)
        system = StateSpace(**own | parts)._bound(self.timeline)
        system._expected = None if "observe" in parts else self._expected
        return system

    def along(self, timeline: Timeline | None, dtype: torch.dtype | None = None) -> "StateSpace":
        """This system on one record, whose inputs and times it finds by each row's number.

        States must then have the record's batch axes first. Their `dtype` must resolve the times.
        """
        if timeline is None:
            return self._bound(None)
        if "inputs" in timeline.columns and not self.takes_inputs:
            raise InputError(
                "inputs were given, but nothing uses them. Name an argument inputs in dynamics, "
                "observe or an ODE's tendency, as in def dynamics(x, inputs)."
            )
        if timeline.spacing is not None:
            self.dynamics_takes.check_gaps(timeline.spacing)
        takes = self.dynamics_takes | self.observe_takes
        if dtype is not None and "t" in takes.names:
            timeline.check_precision(dtype)
        counts = "t" in takes.required
        return self._bound(timeline if counts or timeline.columns.keys() - {"number"} else None)

    def expecting(self, m: int, batch_axes: int) -> "StateSpace":
        """This system in a call that has `m` observations a row, and so many batch axes."""
        if any(position >= m for position in self.angles):
            raise InputError(f"angles names observation {max(self.angles)}, but there are {m}.")
        if not self.angles and not self.observes_in_time:
            return self
        system = copy.copy(self)
        system._expected = m, batch_axes
        return system

    def periods(self, like: Tensor) -> Tensor | None:
        """The period (m,) of each observation in `like` (..., m), or zero; None without angles."""
        if not self.angles:
            return None
        return like.new_tensor([self.angles.get(i, 0.0) for i in range(like.shape[-1])])

    def _bound(self, timeline: Timeline | None) -> "StateSpace":
        if timeline is self.timeline:
            return self
        system, noise = copy.copy(self), _as_given(self.model_noise)
        vars(system).update(_modules=dict(self._modules), timeline=timeline)
        if noise is not None:
            timed = timeline is not None and timeline.spacing is not None
            system.model_noise = _PerUnitTime(noise, timeline) if timeline and timed else noise
        return system

    def row(self, time: int) -> int:
        """Row `time`, as a `Row` if this system is bound to a record."""
        return time if self.timeline is None or isinstance(time, Row) else self.timeline[time]

    def step(self, x: Tensor, time: int = 0) -> Tensor:
        """Advance `x` (..., n) from row `time` to the next, without noise."""
        return advance(self.dynamics, self.dynamics_takes, x, self.row(time))

    def noisy_step(self, x: Tensor, time: int = 0, generator: Randomness = None) -> Tensor:
        """Advance `x` (..., n) from row `time` to the next, and add a draw of the model noise."""
        x, noise = self.step(x, time), _as_given(self.model_noise)
        return x if noise is None else x + _in_step(noise, self.row(time)).sample(x, generator)

    def measure(self, x: Tensor, time: int = 0) -> Tensor:
        """What would be observed (..., m) of `x` (..., n) at row `time`, without noise."""
        result = self.observe_takes.call(self.observe, x, self.row(time))
        if not isinstance(result, Tensor) or (result.ndim, result.shape[:-1]) != (
            x.ndim,
            x.shape[:-1],
        ):
            raise InputError(
                f"observe turned a state of shape {tuple(x.shape)} into {_describe(result)}. "
                "It must map a tensor (..., n) to (..., m); for one variable write x[..., :1]."
            )
        if self._expected is None:
            return result
        m, batch_axes = self._expected
        if result.shape[-1] != m:
            raise InputError(
                f"observe gives {result.shape[-1]} values at row {int(time)}, but {m} at the "
                "first. Let it give as many at every row, and pad y with NaN where fewer were seen."
            )
        may_be_cut = result.ndim > batch_axes + 1 and not isinstance(
            self.observe, Identity | Selection
        )
        periods = self.periods(result) if may_be_cut else None
        return result if periods is None else joined(result, periods)

    def count_observations(self, x: Tensor, time: int = 0) -> int:
        """The number m of observations of a state `x` (..., n), checked against `obs_noise`."""
        with torch.no_grad():
            predicted = self.measure(x, time)
            _check_size("obs_noise", self.obs_noise.size, predicted.shape[-1], "observe's output")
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
        time = self.row(time)
        if isinstance(time, Row):  # a batch shares its places
            time = time.map(lambda value: value.detach().reshape(-1, value.shape[-1])[0])
        if hasattr(self.observe, "locations"):
            return self.observe.locations(self.geometry, time)
        # Off the mean, where an operator such as x**2 may have no slope.
        x = self.prior.mean.detach().reshape(-1, self.n)[0].to(like)
        x = x + 0.01 * normal(x.shape, x, torch.Generator().manual_seed(0)).abs()
        m = self.count_observations(x, time)
        nearest, slopes = [], []
        for rows in torch.arange(m, device=x.device).split(max(1, 2**22 // max(self.n, m))):
            linear = Linearisation(lambda x: self.measure(x, time), x.expand(len(rows), -1))
            slope, place = linear.adjoint(nn.functional.one_hot(rows, m).to(x)).abs().max(-1)
            nearest.append(place)
            slopes.append(slope)
        flat = readable(x) and not torch.cat(slopes).any()
        if flat and not torch.equal(self.measure(x, time), self.measure(1.01 * x, time)):
            raise InputError(
                "Localisation places each observation by the derivative of observe, which autograd "
                "cannot follow. Write it in torch, or use hd.BlackBox(function, locations=...)."
            )
        return self.geometry.coordinates[torch.cat(nearest)]


def advance(dynamics: Callable[..., Tensor], takes: Arguments, x: Tensor, time: int) -> Tensor:
    """`x` (..., n) one row on. Where the gap to that row is zero, it stays as it is."""
    spacing = time.spacing if isinstance(time, Row) else None
    if spacing is not None:
        takes.check_gaps(spacing)
        if spacing.longest == 0:
            return x
    result = takes.call(dynamics, x, time)
    if not isinstance(result, Tensor) or result.shape != x.shape:
        raise InputError(
            f"dynamics turned a state of shape {tuple(x.shape)} into {_describe(result)}. "
            "It must map a tensor (..., n) to (..., n)."
        )
    if isinstance(time, Row) and spacing is not None and spacing.padded:
        return torch.where(beside(time.tensors["dt"], x) == 0, x, result)
    return result


class _PerUnitTime(Derived):
    """The model noise of each step of `timeline`, given its `base` per unit of time."""

    varies = True

    def __init__(self, base: Covariance, timeline: Timeline) -> None:
        super().__init__()
        self.base, self.timeline = base, timeline

    def at(self, time: int) -> Covariance:
        return _in_step(self.base, time if isinstance(time, Row) else self.timeline[time])


def _as_given(noise: Covariance | None) -> Covariance | None:
    """The model noise as the user gave it."""
    return noise.base if isinstance(noise, _PerUnitTime) else noise


def _in_step(noise: Covariance, time: int) -> Covariance:
    if isinstance(time, Row) and time.spacing is not None:
        return noise.at(time).over(time.tensors["dt"])
    return noise.at(time)


def _describe(result: object) -> str:
    return str(tuple(result.shape)) if isinstance(result, Tensor) else type(result).__name__


def _check_size(name: str, size: int | None, wanted: int, other: str) -> None:
    if size is not None and size != wanted:
        raise InputError(f"{name} has size {size}, but {other} has size {wanted}. They must match.")
