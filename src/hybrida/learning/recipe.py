"""The settings of a training run, and the optimiser that they describe."""

from dataclasses import dataclass

import torch
from torch import nn

from hybrida.core.errors import InputError, check_choice, check_count, check_positive
from hybrida.core.parameters import Positive
from hybrida.learning.soap import SOAP

OPTIMIZERS = {"soap": SOAP, "adam": torch.optim.Adam}
BETAS = (0.9, 0.99)


@dataclass(frozen=True)
class Recipe:
    """How to train.

    Attributes:
        steps: Optimiser steps.
        lanes: Parts of the record, or episodes, that are filtered side by side.
        rows: Rows in a step; gradients are cut between steps. An objective may fix its own.
            With None, every step takes the whole record, or whole episodes.
        warm_up: Rows without a loss at the start of each pass through the record.
            Episodes have none: they are scored from their first row.
        optimizer: "soap" or "adam".
        lr: The first learning rate of the weights.
        decay: The factor by which `lr` has fallen, geometrically, at the end.
        noise_lr: The constant rate for the logarithms of variances and other positive values,
            which have orders of magnitude to travel. Both rates go to zero over the last fifth.
        clip: The largest norm of a gradient.
        validation: The share that is held out: the end of the record, or the last episodes. With 0,
            as for a maximum-likelihood fit of a few numbers, the checks score the training rows.
        checks: How many times the held-out loss is measured and a checkpoint written.
        patience: Stop after this many checks without a better held-out loss; None never does.
        failures: Stop after this many steps in a row that were not finite.
        weight_decay: Each step shrinks the weight matrices by this times the learning rate.
    """

    steps: int = 1000
    lanes: int = 8
    rows: int | None = 8
    warm_up: int = 32
    optimizer: str = "soap"
    lr: float = 1e-2
    decay: float = 0.003
    noise_lr: float = 0.1
    clip: float = 1.0
    validation: float = 0.1
    checks: int = 10
    patience: int | None = None
    failures: int = 20
    weight_decay: float = 0.0

    def __post_init__(self) -> None:
        for name in ("steps", "lanes", "checks", "failures"):
            check_count(name, getattr(self, name))
        if self.rows is not None:
            check_count("rows", self.rows)
        if self.weight_decay != 0:
            check_positive("weight_decay", self.weight_decay)
        for name in ("lr", "decay", "noise_lr", "clip"):
            check_positive(name, getattr(self, name))
        check_choice("optimizer", self.optimizer, OPTIMIZERS)
        if not isinstance(self.validation, int | float) or not 0 <= self.validation < 1:
            raise InputError(f"validation is a share between 0 and 1, not {self.validation}.")

    def optimize(
        self, module: nn.Module, noise_betas: tuple[float, float] = BETAS
    ) -> tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler]:
        """An optimiser for what is learnable in `module`, and its schedule for every step."""
        logs = {p for m in module.modules() if isinstance(m, Positive) for p in m.parameters()}
        learnable = [p for p in module.parameters() if p.requires_grad]
        if not learnable:
            raise InputError(
                "There is nothing to learn: use a surrogate, give a covariance learn=True, or call "
                "requires_grad_() on a physical parameter."
            )
        groups = [
            {"params": [p for p in learnable if p not in logs], "lr": self.lr},
            {
                "params": [p for p in learnable if p in logs],
                "lr": self.noise_lr,
                "betas": noise_betas,
            },
        ]
        optimizer = OPTIMIZERS[self.optimizer](groups, betas=BETAS)
        if self.weight_decay:
            optimizer.register_step_pre_hook(self._shrink)

        def ramps(step: int) -> float:
            return max(0, min(1, (step + 1) / 10, 5 * (1 - step / self.steps)))

        def decays(step: int) -> float:
            return ramps(step) * self.decay ** (step / self.steps)

        return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, [decays, ramps])

    @torch.no_grad()
    def _shrink(self, optimizer: torch.optim.Optimizer, *_: object) -> None:
        weights = optimizer.param_groups[0]
        for weight in weights["params"]:
            if weight.ndim > 1:
                weight.mul_(1 - weights["lr"] * self.weight_decay)
