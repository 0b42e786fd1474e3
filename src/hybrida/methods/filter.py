"""The forecast-analysis loop that every sequential method runs on."""

import torch

from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.methods.method import Method, Run, Series


class Filter(Method):
    """A method that takes one row at a time. A subclass gives the four steps below."""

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
        """The `mean` and `var` (..., n) of `belief`, and whatever else is kept of each analysis."""
        raise NotImplementedError

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        """Revise the stacked series (..., T, ...) after the last row, as a smoother does."""
        return series

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        rows = []
        for observation in run.observations():
            if belief is None:
                belief = self.start(run)
            else:
                belief = self.forecast(run, belief, observation.time - 1)
            before = self.report(belief)
            belief, fit = self.analyse(run, belief, observation)
            forecast = {f"forecast_{k}": before[k] for k in ("mean", "var") if k in before}
            rows.append(forecast | fit | self.report(belief))
            run.progress(1)
        assert belief is not None  # y has at least one row
        series = {k: torch.stack([row[k] for row in rows], run.time_axis) for k in rows[0]}
        return self.finish(run, series, belief), belief
