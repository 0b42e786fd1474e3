"""The forecast-analysis loop that every sequential method runs on."""

import logging
from collections.abc import Callable, Iterator
from functools import partial

from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.system import StateSpace
from hybrida.methods.compiled import CompiledCycle
from hybrida.methods.method import Compilable, Method, Run, Series
from hybrida.methods.native import filter_natively
from hybrida.methods.series import RowStack
from hybrida.numerics.native import FEWEST_ROWS, CannotCompile, Unsuited
from hybrida.numerics.transforms import transformed


class Filter(Method, Compilable):
    """A method that takes one row at a time. A subclass gives the four steps below."""

    _refused: frozenset[object] = frozenset()

    def start(self, run: Run) -> Belief:
        """The belief at the first row, before its observation."""
        raise NotImplementedError

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        """Advance `belief` from row `time` to the next."""
        raise NotImplementedError

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        """The updated belief; and `predicted_mean`, `predicted_var` and `log_likelihoods`."""
        raise NotImplementedError

    def report(self, belief: Belief) -> Series:
        """The `mean` and `var` (..., n) of `belief`, and whatever else is kept of each analysis.

        `members` (..., members, n) may stand for both, as `predicted_members` may in `analyse`.
        """
        raise NotImplementedError

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        """Revise the stacked series (..., T, ...) after the last row, as a smoother does."""
        return series

    def prepare(self, run: Run) -> Run:
        """`run` as this filter's cycle needs it."""
        return run

    def as_filter(self, system: StateSpace) -> tuple[Method, StateSpace] | None:
        loops = type(self).assimilate, type(self).forward
        ours = all(loop.__module__.startswith("hybrida.") for loop in loops)
        return (self, system) if ours else None  # a loop of the user's may do more than cycle

    def cycle(
        self, run: Run, belief: Belief | None, observation: Observation
    ) -> tuple[Belief, Series]:
        """Forecast to the row of `observation` and analyse it. Gives the belief, and its report."""
        if belief is None:
            belief = self.start(run)
        else:
            belief = self.forecast(run, belief, observation.time - 1)
        before = self.report(belief)
        belief, fit = self.analyse(run, belief, observation)
        forecast = {f"forecast_{k}": before[k] for k in ("mean", "var", "members") if k in before}
        return belief, {**forecast, **fit, **self.report(belief)}

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        series, belief = self._natively(run, belief) or self.filter_rows(run, belief)
        return self.finish(run, series, belief), belief

    def filter_rows(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        """The stacked reports of all the cycles, and the last belief, by torch's operations."""
        rows = RowStack(run.time_axis)
        for cycle in self._cycles(run):
            belief, row = cycle(belief)
            rows.append(row)
            run.progress(1)
        assert belief is not None  # y has at least one row
        return rows.series(), belief

    def beliefs(self, run: Run) -> Iterator[Belief]:
        """The belief after each row of `run`, some rows at a time, on a last batch axis."""
        belief = None
        for observation in run.observations():
            belief, _ = self.cycle(run, belief, observation)
            yield {name: value.unsqueeze(run.time_axis) for name, value in belief.items()}

    def runs_natively(self, run: Run) -> bool:
        """Whether a native loop is wanted for `run`, and has not been refused for its like."""
        return self._compiles(run) and _case(run) not in self._refused

    def _natively(self, run: Run, belief: Belief | None) -> tuple[Series, Belief] | None:
        """The same as `filter_rows` in a native loop, if that is wanted and possible."""
        if not self.runs_natively(run):
            return None
        auto = self.compiled == "auto"
        try:
            return filter_natively(self.cycle, run, belief, if_faster=auto)
        except CannotCompile as refusal:
            if auto or isinstance(refusal, Unsuited):
                self._refused |= {_case(run)}
                line = (
                    f"{type(self).__name__} gets no native loop, and is left to torch: {refusal}."
                )
                logging.getLogger("hybrida").log(logging.DEBUG if auto else logging.WARNING, line)
            else:
                self.give_up(refusal)
        return None

    def _compiles(self, run: Run) -> bool:
        fewest = FEWEST_ROWS if self.compiled == "auto" else 4
        return bool(self.compiled) and run.y.shape[-2] >= fewest and not transformed()

    def _cycles(self, run: Run) -> Iterator[Callable[[Belief | None], tuple[Belief, Series]]]:
        if self.compiled == "auto" or not self._compiles(run):
            yield from (partial(self.cycle, run, observation=each) for each in run.observations())
            return
        compiled = CompiledCycle(self.cycle, run)
        for time, y in enumerate(run.y.movedim(-2, 0).contiguous(), run.start):
            yield partial(compiled, y=y, time=time)
        if compiled.failure is not None:
            self.give_up(compiled.failure)


def _case(run: Run) -> object:
    """What tells runs apart that may differ in whether they compile."""
    kinds = (type(part).__name__ for part in (run.system.dynamics, run.system.observe))
    return *kinds, run.prior_mean.shape, run.y.shape[-1], run.system.needs_row_number
