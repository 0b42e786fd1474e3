"""What all methods share: the call, the checks on its input, and the assembly of the estimate."""

import math
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self, TypeVar

import torch
from torch import Tensor, nn

from hybrida.core.errors import DivergenceError, InputError
from hybrida.core.estimate import Belief, Estimate, State
from hybrida.core.observation import Observation
from hybrida.core.rows import REMEMBERED, Rows
from hybrida.core.simulation import check_finite
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Timeline
from hybrida.methods.checks import check_obs_noise, prepare
from hybrida.methods.footprint import check_fits
from hybrida.methods.series import Series
from hybrida.numerics.random import Randomness
from hybrida.numerics.transforms import readable

T = TypeVar("T")

BLOW_UP = (
    "The model probably blew up: shorten its time step, or keep the estimate closer to the "
    "observations with more members, inflation, localisation or model noise."
)


@dataclass
class Run:
    """One call of a method, on the rows `y` (..., T, m) whose first is at time `start`.

    `y` and `prior_mean` (..., n) have the full batch shape, and the working dtype and device.
    `system` is bound to the call's inputs and times, and finds them by each row's number.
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
        return Observation.rows(self.y, self.system.obs_noise, self.start, self._periods())

    def observation(self, y: Tensor, time: int, lazy: bool = False) -> Observation:
        """One row `y` (..., m) at `time`, as `Observation.of` gives it."""
        return Observation.of(y, self.system.obs_noise, time, self._periods(), lazy)

    def _periods(self) -> Tensor | None:
        return self.system.periods(self.y)

    def cycle_tensors(self) -> dict[str, Tensor]:
        """All that differs from one cycle of a filter to the next, each as (..., T, ...).

        That is `y`, and the columns (..., T, 2, k) of the row before and of the row itself.
        """
        numbered = Rows(self.y).numbered(self.start).timeline(self.start)
        timeline = self.system.timeline or self.system.along(numbered).timeline
        if timeline is None:
            return {"y": self.y}
        rows = torch.arange(self.y.shape[-2], device=self.y.device) + self.start - timeline.start
        pairs = torch.stack([(rows - 1).clamp(min=0), rows], -1)
        columns = {name: column[..., pairs, :] for name, column in timeline.columns.items()}
        takes = self.system.dynamics_takes | self.system.observe_takes
        if "t" in takes.required and columns.keys().isdisjoint({"t", "number"}):
            columns["number"] = (
                (pairs + timeline.start).unsqueeze(-1).expand(*self.y.shape[:-1], 2, 1)
            )
        if "number" in columns:  # the first row's has none before it in the timeline
            columns["number"] = columns["number"][..., 1:, :] + pairs.new_tensor([[-1], [0]])
        return {"y": self.y} | columns

    def at_row(self, tensors: dict[str, Tensor], time: int = 1) -> tuple["Run", Observation]:
        """The run and observation of one cycle, from its slice of each of `cycle_tensors`.

        No value is read, so the cycle can be traced once and run for every row. The row counts
        as number `time`, which is wrong for a system that `needs_row_number`.
        """
        system, y = self.system, tensors["y"]
        if columns := {name: value for name, value in tensors.items() if name != "y"}:
            spacing = system.timeline.spacing if system.timeline else None
            system = system.along(Timeline(int(time) - 1, columns, spacing, exact=False))
        run = replace(self, system=system, y=y.unsqueeze(-2), start=int(time) - 1)
        return run, run.observation(y, time, lazy=True)

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, worked out only the first time that this run asks for `key`."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]


class Compilable:
    """What a method has whose loop `Method.compile` can speed up."""

    compiled: bool | Literal["auto"] = False
    """Set by `compile`, and cleared if that fails."""

    def give_up(self, reason: object) -> None:
        """Run uncompiled from now on, and say why if compiling was asked for outright."""
        if self.compiled is True:
            warnings.warn(f"{type(self).__name__} runs uncompiled: {reason}.", stacklevel=2)
        self.compiled = False


class Method(nn.Module):
    """The base of all methods. `Filter` and `Windowed` hold the two loops over time."""

    uses_model_noise = True
    """False for a method that takes the model as perfect, and ignores `model_noise`."""

    exact_observations = False
    """True for a method that takes an `obs_noise` of zero."""

    needs_repeatable_model = False
    """True for a method that runs a step more than once, and so cannot take a stochastic model."""

    differentiates: tuple[str, ...] = ()
    """Those of "dynamics" and "observe" whose Jacobians the method takes."""

    steps_one_state = False
    """True for a method that advances only its mean, so that `dynamics` needs no leading axes."""

    rows_remembered = 2
    """The rows whose inputs and times a state keeps: the last, and one more to tell its gap."""

    def __call__(self, system: StateSpace, y: Any, **options: Any) -> Estimate:
        """Call `forward`. A pandas or xarray object, or a `Record`, gives labelled series."""
        if is_labelled(y) and isinstance(system, StateSpace):
            from hybrida.data.labelled import assimilate

            return assimilate(super().__call__, system, y, **options)
        return super().__call__(system, y, **options)

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        *,
        inputs: Any = None,
        times: Any = None,
        state: State | None = None,
        generator: Randomness = None,
        progress: Callable[[int], object] | None = None,
    ) -> Estimate:
        """Assimilate `y` (..., T, m), in which NaN means not observed.

        Args:
            inputs: What drives the system, (..., T, k). Row k holds over the step to row k + 1.
            times: The time of each row, (..., T), in rising order. Batch entries may differ. A
                shorter one is padded with NaN in `y`, where these two may be NaN as well.
            state: The `state` of an earlier estimate, to carry on from.
            generator: Private randomness; by default torch's global stream is used.
            progress: Called with the number of rows just finished.
        """
        if torch.is_inference_mode_enabled():  # it forbids the autograd that gives Jacobians
            with torch.inference_mode(False), torch.no_grad():
                y, state = (
                    Rows.of(y, inputs, times).map(Tensor.clone),
                    state and state.map(Tensor.clone),
                )
                return Method.forward(
                    self, system, y, state=state, generator=generator, progress=progress
                )
        system, rows, prior_mean = prepare(self, system, y, inputs, times, state)
        start, earlier = (0, {}) if state is None else (state.time, state.belief)
        y = rows.y
        if not y.is_meta:
            check_fits(self, system.n, y.shape[-1], y.shape[-2], y, y.shape[:-2].numel())
        run = Run(system, y, prior_mean, start, generator, progress or (lambda rows: None))
        own = {key: value for key, value in earlier.items() if key not in REMEMBERED.values()}
        try:
            series, belief = self.assimilate(run, own or None)
            series.setdefault("filter_mean", series["mean"])
            self._check_finite(run, series)
        except DivergenceError:
            check_obs_noise(self, system, y, start, thorough=True)  # before the model is blamed
            raise
        except KeyError as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if not own or not frame.f_globals["__name__"].startswith("hybrida.methods."):
                raise
            raise InputError(
                f"state comes from another kind of method: {type(self).__name__} finds no {error} "
                "in it. Carry on with the same method, or build a new prior from the estimate."
            ) from error
        belief = belief | rows.remembered(self.rows_remembered, earlier)
        named = {f.name: series.pop(f.name) for f in fields(Estimate) if f.name in series}
        return Estimate(**named, extras=series, state=State(start + y.shape[-2], belief))

    def compile(self, *, auto: bool = False) -> Self:  # type: ignore[override]
        """Run this method's loop over the rows as compiled code from now on, and return the method.

        A small system runs as generated C, and a larger one's cycle goes through `torch.compile`.
        Results and gradients stay the same, up to rounding. What cannot be compiled runs as before,
        with one warning that says why.

        Args:
            auto: Use only generated C, only where that is faster, and warn of nothing.
        """
        parts = [part for part in self.modules() if isinstance(part, Compilable)]
        for part in parts:
            part.compiled = "auto" if auto else True
        if not parts and not auto:
            reason = "it is no filter and no 4D-Var"
            warnings.warn(f"{type(self).__name__} runs uncompiled: {reason}.", stacklevel=2)
        return self

    def as_filter(self, system: StateSpace) -> "tuple[Method, StateSpace] | None":
        """The `Filter` whose forecasts are this method's, if any, and the system for it."""
        return None

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        """The numbers in its dense matrices: those that it works on, and those kept per row."""
        return 0, 0

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        """The series (..., T, ...) for the rows of `run`, and the belief to carry on from."""
        raise NotImplementedError

    def _check_finite(self, run: Run, series: Series) -> None:
        # A smoother spreads NaN back in time, so the causal series are asked first.
        causal = ("forecast_mean", "forecast_var", "filter_mean", "log_likelihoods")
        for names in (causal, ("mean", "var")):
            parts = [series[k].reshape(*run.y.shape[:-1], -1) for k in names if k in series]
            if readable(run.y) and math.isfinite(sum(float(part.detach().sum()) for part in parts)):
                continue  # asking row by row takes longer than a compiled filter
            finite = torch.stack([part.detach().sum(-1) for part in parts]).isfinite().all(0)
            check_finite(finite, f"{type(self).__name__}'s estimate", BLOW_UP, run.start)


def is_labelled(y: Any) -> bool:
    """Whether `y` is a pandas or xarray object, or a `Record`."""
    # Told by the name of its class, so that tensors never cause those packages to load.
    packages = {kind.__module__.partition(".")[0] for kind in type(y).__mro__}
    return bool(packages & {"pandas", "xarray", "hybrida"}) and not isinstance(y, Rows)
