"""Learning a method's own settings by gradient, from observations alone."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Covariance, Diagonal
from hybrida.core.errors import InputError, check_choice
from hybrida.core.estimate import State
from hybrida.core.parameters import Positive
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning.objectives import AnalysisForecast, FilterLikelihood, Objective, Outcome
from hybrida.methods.method import Method
from hybrida.methods.windowed import Windowed
from hybrida.numerics.random import Randomness

SETTINGS = ("inflation", "half_width", "background_var")

_LEAST_EXCESS = 0.01
"""Where an inflation of 1 starts: its excess has no logarithm."""
_SEARCHING = 0.01
"""The model noise at the start of a warm-up, as a share of the prior's covariance."""


class SelfTuning(Objective):
    """How well `method` predicts the observations, with its own settings made learnable in place.

    A filter is judged by `FilterLikelihood`, and a windowed method by `AnalysisForecast` of `lead`
    rows. Whatever is learnable in the system, such as its noises, is learned along with them.

    Args:
        learn: Which of "inflation", "half_width" and "background_var" to learn; None for all that
            the method has. A background of any structure is learned whole if made with learn=True.
    """

    method: Method
    # The best settings lie next to those that diverge, where gradients are a hundred times larger.
    # Momentum would overshoot into them, and a long memory of them would stop all later progress.
    noise_betas = (0.5, 0.8)

    def __init__(self, method: Method, learn: Sequence[str] | None = None, lead: int = 2) -> None:
        super().__init__(method)
        if not isinstance(method, Method):
            raise InputError(f"method must be a method such as LETKF(10), not {method!r}.")
        has = {setting for setting, _, _ in _settings(method)}
        names = [learn] if isinstance(learn, str) else has if learn is None else learn
        self.learn = [check_choice("learn", name, SETTINGS) for name in sorted(names)]
        if missing := [name for name in self.learn if name not in has]:
            raise InputError(
                f"This {type(method).__name__} has no {missing[0]} to learn. Give it a first "
                "guess, or leave it out of learn."
            )
        for setting, owner, name in list(_settings(method)):
            if setting in self.learn:
                setattr(owner, name, _learnable(setting, getattr(owner, name)))
        windowed = isinstance(method, Windowed)
        self.judge = AnalysisForecast(method, lead) if windowed else FilterLikelihood(method)  # type: ignore[arg-type]
        self.lookahead, self.rows = self.judge.lookahead, self.judge.rows

    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        return self.judge(system, y, state, generator)

    @torch.no_grad()
    def warm_up(
        self, system: StateSpace, y: Tensor | Rows, state: State, generator: Randomness = None
    ) -> State:
        # Well-tuned settings can keep the track but often not find it, and a lane that never found
        # it would call for far too much caution. So the first rows get generous model noise.
        rows = Rows.of(y)
        early = len(rows) // 4 // (self.rows or 1) * (self.rows or 1)
        if early and not state.belief:
            gap = 1.0 if rows.times is None else float(rows.times.diff().mean()) or 1.0
            loose = system.replace(model_noise=system.prior.cov.scaled(_SEARCHING / gap))
            state, rows = super().warm_up(loose, rows[:early], state, generator), rows[early:]
        return super().warm_up(system, rows, state, generator)

    def scored(self, y: Tensor) -> Tensor:
        return self.judge.scored(y)

    @torch.no_grad()
    def values(self) -> dict[str, Any]:
        """The learned settings as plain numbers. A structured background is given as a matrix."""
        found = {}
        for setting, owner, name in _settings(self.method):
            part = getattr(owner, name)
            if setting not in self.learn:
                continue
            if isinstance(part, Covariance) and not isinstance(part, Diagonal):
                value = part.dense(next(part.parameters()).new_zeros(part.size or 1).double())
            else:
                value = part.var() if isinstance(part, Diagonal) else part()
            found[setting] = value.tolist()
        return found


class _AboveOne(Positive):
    """1 plus a learned excess. Steps that suit a variance's logarithm then suit an inflation."""

    def forward(self) -> Tensor:
        return 1 + super().forward()


def _settings(method: Method) -> Iterator[tuple[str, nn.Module, str]]:
    """Each setting that acts in `method`, with the module and the attribute that hold it."""
    for owner in method.modules():
        inflates = getattr(owner, "members", 1) is not None  # 4D-Var inflates only an ensemble
        for name, part in owner.named_children():
            if name == "background" and isinstance(part, Covariance):
                yield "background_var", owner, name
            elif name == "half_width" and isinstance(part, Positive):
                yield name, owner, name
            elif name in ("inflation", "factor") and isinstance(part, Positive) and inflates:
                yield "inflation", owner, name


def _learnable(setting: str, part: Any) -> nn.Module:
    if setting == "inflation":
        excess = part().detach() - 1
        return _AboveOne(setting, torch.where(excess > 0, excess, _LEAST_EXCESS), learn=True)
    if setting == "half_width":
        return Positive(setting, part().detach(), learn=True)
    if isinstance(part, Diagonal):
        return Diagonal(part.var().detach(), learn=True)
    if not any(p.requires_grad for p in part.parameters()):
        raise InputError(f"To learn a {type(part).__name__} background, make it with learn=True.")
    return part
