"""The loop over assimilation windows that every variational and iterative method runs on."""

from dataclasses import dataclass, replace

import torch

from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.methods.method import Method, Run, Series
from hybrida.numerics.random import Drawn, Recorder

ENDLESS = 2**40
"""A window that holds any record whole."""

_FIRST_SEEN = ("forecast_", "predicted_", "filter_", "log_likelihoods")


@dataclass(frozen=True)
class Window:
    """`length` rows from row `start` on, of which the last have `observations` not yet used.

    The next window starts `advance` rows later, with 0 <= advance <= length.
    """

    start: int
    length: int
    observations: list[Observation]
    advance: int


class Windowed(Method):
    """A method that fits `window` rows at once, and then moves on by `shift` rows.

    Each observation is assimilated once: where windows overlap, a window fits only its `shift`
    newest rows, and the older ones act through its background. The first windows grow from row 0
    to their full length.
    """

    def __init__(self, window: int, shift: int | None = None) -> None:
        super().__init__()
        self.window = self.rows_held = check_count("window", window)
        self.rows_remembered = self.window + 1
        self.shift = self.window if shift is None else check_count("shift", shift)
        if self.shift > self.window:
            raise InputError(f"shift={shift} would skip observations: keep it at most {window}.")

    def start(self, run: Run) -> Belief:
        """The background at the first row."""
        raise NotImplementedError

    def analyse(self, run: Run, belief: Belief, window: Window) -> tuple[Belief, Series]:
        """Fit one window, given the background `belief` at its start.

        Returns the background at `window.start + window.advance`, and series (..., length, ...)
        with `mean`, `forecast_mean` and `predicted_mean` at least.
        """
        raise NotImplementedError

    def assimilate(self, run: Run, belief: Belief | None) -> tuple[Series, Belief]:
        # An unfinished window is fitted as far as it goes, and again once more rows have come.
        belief = self.start(run) if belief is None else dict(belief)
        y = torch.cat([belief.pop("pending", run.y[..., :0, :]), run.y], dim=-2)
        draws = [belief.pop(f"draw_{i}") for i in range(sum(k[:5] == "draw_" for k in belief))]
        timed = run.system.timeline is not None and run.system.timeline.spacing is not None
        stop = run.start + run.y.shape[-2]
        first = stop - y.shape[-2]
        pending = y[..., :0, :]
        axis = run.time_axis
        pieces: dict[str, list[torch.Tensor]] = {}
        for new, rows in zip(range(first, stop, self.shift), y.split(self.shift, -2), strict=True):
            end = new + rows.shape[-2]
            start = max(0, new + self.shift - self.window)
            finished = end == new + self.shift
            advance = max(0, end + self.shift - self.window) - start if finished else 0
            fresh = list(replace(run, y=rows, start=new).observations())
            # With times, the step out of the last row has no length yet. So a full last window is
            # fitted again too, with the same draws, which makes carrying on exact.
            waits, source = timed and finished and end == stop, run.generator
            if new == first and draws:
                source = Drawn(draws)
            elif waits:
                source = Recorder(source)
            window = Window(start, end - start, fresh, advance)
            following, series = self.analyse(replace(run, generator=source), belief, window)
            if isinstance(source, Recorder) and waits:
                belief = belief | {f"draw_{i}": draw for i, draw in enumerate(source.draws)}
            belief, pending = (following, pending) if finished and not waits else (belief, rows)
            series.setdefault("filter_mean", series["mean"])
            final = end if end == stop else start + advance  # no later window revisits these
            for name, values in series.items():
                low, high = (new, end) if name.startswith(_FIRST_SEEN) else (start, final)
                low = min(max(low, run.start), high)
                pieces.setdefault(name, []).append(values.narrow(axis, low - start, high - low))
            run.progress(end - max(new, run.start))
        series = {name: torch.cat(parts, axis) for name, parts in pieces.items()}
        return series, belief | {"pending": pending}
