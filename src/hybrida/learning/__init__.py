"""Learning a system from observations. Only `fit` needs Lightning, and loads it when called."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from hybrida.core.system import StateSpace
from hybrida.learning.blocks import BlockLikelihood
from hybrida.learning.em import ExpectationMaximisation
from hybrida.learning.objectives import AnalysisForecast, FilterLikelihood, Objective, Regression
from hybrida.learning.online import Online
from hybrida.learning.recipe import Recipe
from hybrida.learning.self_tuning import SelfTuning

if TYPE_CHECKING:
    from hybrida.learning.training import History

__all__ = [
    "AnalysisForecast",
    "BlockLikelihood",
    "ExpectationMaximisation",
    "FilterLikelihood",
    "Objective",
    "Online",
    "Recipe",
    "Regression",
    "SelfTuning",
    "fit",
]


def fit(
    system: StateSpace,
    objective: Objective,
    y: Tensor,
    recipe: Recipe | None = None,
    *,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    listener: Callable[[int, dict[str, float]], object] | None = None,
    **trainer: Any,
) -> "History":
    """Train what is learnable in `system` and `objective`, in place, on the record `y` (T, m).

    The weights that did best on the held-out end of `y` are kept.

    Args:
        checkpoint: A file ending in .ckpt, written at each check. If it exists, training resumes.
        listener: Called with the step's number after each step, and the losses at each check.
        trainer: Passed on to Lightning's `Trainer`.
    """
    from hybrida.learning import training

    path = None if checkpoint is None else Path(checkpoint).with_suffix(".ckpt")
    return training.fit(system, objective, y, recipe or Recipe(), seed, path, listener, trainer)
