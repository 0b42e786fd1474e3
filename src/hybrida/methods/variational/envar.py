"""4DEnVar: an ensemble of trajectories in place of the tangent and adjoint models."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError
from hybrida.core.estimate import Belief
from hybrida.core.simulation import rollout
from hybrida.methods.ensemble.members import anomalies
from hybrida.methods.method import Run
from hybrida.methods.variational.forms import Combination, Strong
from hybrida.methods.variational.var4d import Var4D
from hybrida.methods.windowed import Window


class EnVar4D(Var4D):
    """Four-dimensional ensemble-variational analysis. The model runs once a window, forward only.

    Each member is analysed with its own perturbed observations, and its increment is a combination
    of the members' trajectories. These include draws of the system's `model_noise`. Neither the
    taper nor the static part of the background moves with the flow, so keep windows short.

    Args:
        hybrid: The members' share of the background covariance. The rest is `background`.
        options: Those of `Var4D`, other than `controls` and `checkpoint`.
    """

    needs_repeatable_model = False
    differentiates = ("observe",)

    def __init__(
        self,
        window: int,
        members: int,
        inflation: Tensor | float = 1.0,
        localization: nn.Module | None = None,
        *,
        hybrid: Tensor | float = 1.0,
        **options: Any,
    ) -> None:
        if members is None or options.get("controls") or options.get("checkpoint"):
            raise InputError(
                "EnVar4D needs members, and has no adjoint model for controls or checkpoint. For "
                "those, use Var4D with members and hybrid."
            )
        options |= {"inflation": inflation, "localization": localization, "hybrid": hybrid}
        super().__init__(window, members=members, **options)

    def formulate(self, run: Run, belief: Belief, window: Window) -> Strong:
        guess = self._inflated(belief["mean"], window)
        if window.start > 0 and self.shift == self.window:  # the step between two windows
            guess = guess + self._noise(run, guess, window.start - 1)

        def step(x: Tensor, time: int) -> Tensor:
            return run.system.step(x, time) + self._noise(run, x, time)

        trajectories = rollout(step, guess, window.length, window.start)
        root = self._hybrid_root(run, trajectories)
        controls = self._controls(run)
        return Combination(run.system, window, guess, root, controls, {}, None, trajectories)

    def _noise(self, run: Run, ensemble: Tensor, time: int) -> Tensor:
        noise = run.system.model_noise
        if noise is None:
            return torch.zeros_like(ensemble)
        return anomalies(noise.at(time).sample(ensemble, run.generator))
