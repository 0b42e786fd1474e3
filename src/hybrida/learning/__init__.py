"""Learning a system from observations. Only `fit` needs Lightning, and loads it when called."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybrida.core.system import StateSpace
from hybrida.learning.blocks import BlockLikelihood
from hybrida.learning.em import ExpectationMaximisation
from hybrida.learning.horizon import ForecastLikelihood
from hybrida.learning.least_squares import LevenbergMarquardt, start_from_subspace
from hybrida.learning.objectives import AnalysisForecast, FilterLikelihood, Objective, Regression
from hybrida.learning.online import Online
from hybrida.learning.recipe import Recipe
from hybrida.learning.self_tuning import SelfTuning
from hybrida.learning.split import as_rows

if TYPE_CHECKING:
    from hybrida.learning.training import History

__all__ = [
    "AnalysisForecast",
    "BlockLikelihood",
    "ExpectationMaximisation",
    "FilterLikelihood",
    "ForecastLikelihood",
    "LevenbergMarquardt",
    "Objective",
    "Online",
    "Recipe",
    "Regression",
    "SelfTuning",
    "fit",
    "start_from_subspace",
]


def fit(
    system: StateSpace,
    objective: Objective,
    y: Any,
    recipe: Recipe | None = None,
    *,
    inputs: Any = None,
    times: Any = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    listener: Callable[[int, dict[str, float]], object] | None = None,
    **trainer: Any,
) -> "History":
    """Train what is learnable in `system` and `objective`, in place, and keep the best weights.

    They are judged on rows that are held out: the end of a record, or the last episodes whole.

    Args:
        y: One record (T, m), in any form that a method takes. Or independent episodes, each of
            which starts from the prior: a list of records, or a batch (E, T, m) padded with NaN.
        recipe: How to train; by default `Recipe()`.
        inputs: What drives the system: (T, k), (E, T, k), or a list with an entry for each episode.
        times: The time of each row: (T,), (E, T), or such a list.
        seed: Fixes the cuts of the record and every draw.
        checkpoint: A file ending in .ckpt, written at each check. If it exists, training resumes.
        listener: Called with the step's number after each step, and the losses at each check.
        trainer: Passed on to Lightning's `Trainer`. An option that the recipe replaces is refused.
    """
    from hybrida.learning import training

    path = None if checkpoint is None else Path(checkpoint).with_suffix(".ckpt")
    system, rows = as_rows(system, y, inputs, times)
    return training.fit(system, objective, rows, recipe or Recipe(), seed, path, listener, trainer)
