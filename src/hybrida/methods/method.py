"""What all methods share: the call, the checks on its input, and the assembly of the estimate."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError
from hybrida.core.estimate import Belief, Estimate, State
from hybrida.core.observation import Observation
from hybrida.core.parameters import as_tensor
from hybrida.core.simulation import check_finite
from hybrida.core.system import StateSpace
from hybrida.methods.footprint import check_fits
from hybrida.methods.series import Series
from hybrida.numerics.random import Randomness

T = TypeVar("T")

_REMEDY = (
    "The model probably blew up: shorten its time step, or keep the estimate closer to the "
    "observations with more members, inflation, localisation or model noise."
)


@dataclass
class Run:
    """One call of a method, on the rows `y` (..., T, m) whose first is at time `start`.

    `y` and `prior_mean` (..., n) have the full batch shape, and the working dtype and device.
    """

    system: StateSpace
    y: Tensor
    prior_mean: Tensor
    start: int
    generator: Randomness
    progress: Callable[[int], object]
    _kept: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def time_axis(self) -> int:
        """The position of the time axis in a series: right after the batch axes."""
        return self.y.ndim - 2

    def observations(self) -> Iterator[Observation]:
        """The rows of `y`, in order."""
        return Observation.rows(self.y, self.system.obs_noise, self.start)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, worked out only the first time that this run asks for `key`."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]


class Method(nn.Module):
    """The base of all methods. `Filter` and `Windowed` hold the two loops over time."""

    uses_model_noise = True
    """False for a method that takes the model as perfect, and ignores `model_noise`."""

    def __call__(self, system: StateSpace, y: Any, **options: Any) -> Estimate:
        """Call `forward`. A pandas or xarray object, or a `Record`, gives labelled series."""
        # Told by the name of its class, so that tensors never cause those packages to load.
        packages = {kind.__module__.partition(".")[0] for kind in type(y).__mro__}
        if packages & {"pandas", "xarray", "hybrida"} and isinstance(system, StateSpace):
            from hybrida.data.labelled import assimilate

            return assimilate(super().__call__, system, y, **options)
        return super().__call__(system, y, **options)

    def forward(
        self,
        system: StateSpace,
        y: Tensor,
        *,
        state: State | None = None,
        generator: Randomness = None,
        progress: Callable[[int], object] | None = None,
    ) -> Estimate:
        """Assimilate `y` (..., T, m), in which NaN means not observed.

        Args:
            state: The `state` of an earlier estimate, to carry on from.
            generator: Private randomness; by default torch's global stream is used.
            progress: Called with the number of rows just finished.
        """
        if torch.is_inference_mode_enabled():  # it forbids the autograd that gives Jacobians
            with torch.inference_mode(False), torch.no_grad():
                y, state = as_tensor(y, "y").clone(), state and state.map(Tensor.clone)
                return Method.forward(
                    self, system, y, state=state, generator=generator, progress=progress
                )
        y, prior_mean = _align(system, y, state)
        if not y.is_meta:
            check_fits(self, system.n, y.shape[-1], y.shape[-2], y, y.shape[:-2].numel())
        start = 0 if state is None else state.time
        run = Run(system, y, prior_mean, start, generator, progress or (lambda rows: None))
        series, belief = self.assimilate(run, state.belief if state and state.belief else None)
        series.setdefault("filter_mean", series["mean"])
        self._check_finite(run, series)
        named = {f.name: series.pop(f.name) for f in fields(Estimate) if f.name in series}
        return Estimate(**named, extras=series, state=State(start + y.shape[-2], belief))

    def compile(self) -> Self:  # type: ignore[override]
        """Run this filter's cycle through `torch.compile` from now on, and return the method.

        Results and gradients stay the same, up to rounding. Each new shape or model costs 10 to
        60 s at first. What cannot be compiled runs as before, with one warning that says why.
        """
        filters: list[Any] = [part for part in self.modules() if hasattr(part, "compiled")]
        for part in filters:
            part.compiled = True
        if not filters:
            warnings.warn(f"{type(self).__name__} runs uncompiled: it is no filter.", stacklevel=2)
        return self

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        """The numbers in its dense matrices: those that it works on, and those kept per row."""
        return 0, 0

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        """The series (..., T, ...) for the rows of `run`, and the belief to carry on from."""
        raise NotImplementedError

    def _check_finite(self, run: Run, series: Series) -> None:
        # A smoother spreads NaN back in time, so the causal series are asked first.
        for names in (("forecast_mean", "filter_mean", "log_likelihoods"), ("mean", "var")):
            parts = [series[k].reshape(*run.y.shape[:-1], -1) for k in names if k in series]
            finite = torch.stack([part.detach().sum(-1) for part in parts]).isfinite().all(0)
            check_finite(finite, f"{type(self).__name__}'s estimate", _REMEDY, run.start)


def _align(system: StateSpace, y: Any, state: State | None) -> tuple[Tensor, Tensor]:
    """Check `y`, and bring it and the prior's mean to one dtype and one batch shape."""
    if not isinstance(system, StateSpace):
        raise InputError(f"Call method(system, y) with a StateSpace, not {type(system).__name__}.")
    mean = system.prior.mean
    y = as_tensor(y, "y") if isinstance(y, Tensor) else as_tensor(y, "y").to(mean.device)
    if y.device != mean.device:
        raise InputError(f"y is on {y.device}, the system on {mean.device}. Move one with .to().")
    dtype = torch.promote_types(y.dtype, mean.dtype)
    y, mean = y.to(dtype), mean.to(dtype)
    m = system.count_observations(mean, 0 if state is None else state.time)
    if y.ndim < 2 or y.shape[-1] != m or y.shape[-2] == 0:
        raise InputError(
            f"y has shape {tuple(y.shape)}, but the system gives {m} observations a time, so y "
            f"must be (..., T, {m}) with T >= 1. Mark what was not observed with NaN."
        )
    if not y.is_meta and y.isinf().any():
        where = tuple(y.isinf().nonzero()[0].tolist())
        raise InputError(f"y is infinite at {where}. Mark what was not observed with NaN.")
    try:
        batch = torch.broadcast_shapes(y.shape[:-2], mean.shape[:-1])
    except RuntimeError:
        raise InputError(
            f"The batch axes of y, {tuple(y.shape[:-2])}, do not fit those of the prior's mean, "
            f"{tuple(mean.shape[:-1])}."
        ) from None
    if state is not None and any(v.shape[: len(batch)] != batch for v in state.belief.values()):
        raise InputError(f"state comes from a run with another batch shape than {tuple(batch)}.")
    return y.expand(*batch, *y.shape[-2:]), mean.expand(*batch, -1)
