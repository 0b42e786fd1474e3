"""Smoothers that apply a filter's analysis to the states of several times at once."""

from typing import Any

import torch
from torch import Tensor

from hybrida.core.errors import InputError, check_choice, check_count
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.system import StateSpace
from hybrida.methods.ensemble.filters import SCHEMES
from hybrida.methods.ensemble.inflation import Inflating
from hybrida.methods.ensemble.localization import Localization
from hybrida.methods.ensemble.stacking import Stacked, at_last_row, measure_rows
from hybrida.methods.filter import Filter
from hybrida.methods.method import Method, Run, Series
from hybrida.methods.series import summarise
from hybrida.methods.windowed import ENDLESS, Window, Windowed
from hybrida.numerics.transforms import readable


class EnKS(Filter):
    """The ensemble Kalman smoother: each analysis also updates the `lag` states before it.

    Holds lag + 1 ensembles, and a row costs as much as filtering that many states. `filter_mean`,
    the likelihood and the `state` are those of the filter. Only the newest state is inflated.

    Args:
        lag: How many later rows each estimate uses; None for all, at a cost quadratic in T.
        scheme: The analysis: "etkf", "enkf", "denkf", "serial", "enkfn", or "own" with `analysis`.
        options: Those of `EnsembleFilter`.
    """

    def __init__(
        self,
        members: int,
        lag: int | None = None,
        inflation: Inflating = 1.0,
        localization: Localization | None = None,
        *,
        scheme: str = "etkf",
        **options: Any,
    ) -> None:
        super().__init__()
        self.lag = None if lag is None else check_count("lag", lag, 0)
        self.rows_held = None if lag is None else lag + 1
        kind = SCHEMES[check_choice("scheme", scheme, SCHEMES)]
        self.filter = kind(members, inflation, localization, **options)

    @property
    def localization(self) -> Localization | None:
        """The localisation of the analysis."""
        return self.filter.localization

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        series, belief = super().assimilate(self.filter.prepare(run), belief)
        return series, {name: value for name, value in belief.items() if name != "earlier"}

    def as_filter(self, system: StateSpace) -> tuple[Method, StateSpace] | None:
        return self.filter.as_filter(system)

    def start(self, run: Run) -> Belief:
        return self.filter.start(run)

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        if int(time) >= run.start and self.lag != 0:  # rows of an earlier call cannot be revised
            held = self._held(belief)
            earlier = held if self.lag is None else held[..., -self.lag * run.system.n :]
            belief = belief | {"earlier": earlier}
        return self.filter.forecast(run, belief, time)

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        # An empty row leaves the earlier states alone. Asking is free only on the CPU.
        idle = (
            "earlier" in belief and readable(observation.values) and not observation.present.any()
        )
        aside = {"earlier": belief.pop("earlier")} if idle else {}
        belief, fit = self.filter.analyse(run, belief, observation)
        belief |= aside
        # Once the window is full, its oldest state has just had its last update.
        oldest = belief.get("earlier", belief["ensemble"])[..., : run.system.n].clone()
        final = self.filter.report({"ensemble": oldest})
        return belief, fit | {f"oldest_{name}": value for name, value in final.items()}

    def report(self, belief: Belief) -> Series:
        return self.filter.report(belief)

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        last = _report_rows(self.filter, self._held(belief), run.system.n)
        smoothed = {"filter_mean": series["mean"]}
        for name, values in last.items():
            held, rows = values.shape[run.time_axis], run.y.shape[-2]
            retired = series.pop(f"oldest_{name}").narrow(run.time_axis, held - 1, rows - held)
            smoothed[name] = torch.cat([retired, values], run.time_axis)
        return self.filter.finish(run, series, belief) | smoothed

    def _held(self, belief: Belief) -> Tensor:
        """All the states (..., members, rows n) still being updated, oldest first."""
        return torch.cat([belief[name] for name in ("earlier", "ensemble") if name in belief], -1)


class EnsembleSmoother(Windowed):
    """Run the ensemble freely through a window, then update all its times in one analysis.

    With the default window, the whole record, this is the ensemble smoother. With a short one it
    is the asynchronous filter, which compares each observation with the ensemble at its own time
    but analyses only once a window. Holds `window` ensembles.

    Args:
        window: The rows analysed together; None for all.
        scheme: The analysis: "etkf", "enkf", "denkf", "serial", "enkfn", or "own" with `analysis`.
        options: Those of `EnsembleFilter`, except `inversion`.
    """

    def __init__(
        self,
        members: int,
        inflation: Inflating = 1.0,
        localization: Localization | None = None,
        *,
        window: int | None = None,
        scheme: str = "etkf",
        **options: Any,
    ) -> None:
        super().__init__(ENDLESS if window is None else window)
        kind = SCHEMES[check_choice("scheme", scheme, SCHEMES)]
        self.filter = kind(members, inflation, localization, **options)
        if self.filter.inversion is not None:
            raise InputError("An inversion takes one row at a time: use EnKS to smooth with it.")

    @property
    def localization(self) -> Localization | None:
        """The localisation of the analysis."""
        return self.filter.localization

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        series, belief = super().assimilate(run, belief)
        return self.filter.finish(run, series, belief), belief

    def start(self, run: Run) -> Belief:
        return self.filter.start(run)

    def analyse(self, run: Run, belief: Belief, window: Window) -> tuple[Belief, Series]:
        n, last = run.system.n, window.start + window.length - 1
        states = [belief["ensemble"]]
        for time in range(window.start, last):
            states.append(self.filter.forecast(run, {"ensemble": states[-1]}, time)["ensemble"])
        prior = torch.cat(states, dim=-1)
        belief, fit = self.filter.condition(
            run,
            belief | {"ensemble": prior},
            Stacked.from_rows(window.observations),
            lambda joint: measure_rows(run.system, joint.split(n, -1), window.start),
        )
        before = _report_rows(self.filter, prior, n)
        series = _report_rows(self.filter, belief["ensemble"], n)
        series |= {f"forecast_{name}": before[name] for name in ("mean", "var")}
        for name, values in summarise(fit).items():
            if name.startswith("predicted_"):
                series[name] = values.unflatten(-1, (window.length, -1))
            elif name == "log_likelihoods":
                series[name] = at_last_row(values, window.length)
            else:
                series[name] = values.unsqueeze(-1).expand(*values.shape, window.length)
        belief = belief | {"ensemble": belief["ensemble"][..., -n:]}
        return self.filter.forecast(run, belief, last) if window.advance else belief, series


def _report_rows(method: Filter, joint: Tensor, n: int) -> Series:
    """The series (..., rows, ...) of states that lie side by side, (..., members, rows n)."""
    return summarise(method.report({"ensemble": joint.unflatten(-1, (-1, n)).transpose(-3, -2)}))
