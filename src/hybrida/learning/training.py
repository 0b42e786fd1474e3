"""Training in Lightning: truncated backpropagation along lanes, checked on held-out rows."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from hybrida.core.errors import DivergenceError, InputError
from hybrida.core.estimate import State
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning import parallel
from hybrida.learning.checkpoints import Interrupts
from hybrida.learning.lanes import Stretch, lengths, observed
from hybrida.learning.objectives import Objective, Outcome
from hybrida.learning.recipe import Recipe
from hybrida.learning.split import Split
from hybrida.learning.trainer import make_trainer, without_banners
from hybrida.numerics.random import restore_streams, save_streams, seeded
from hybrida.surrogates.decoder import Decoder

Listener = Callable[[int, dict[str, float]], object]


@dataclass
class History:
    """The course of a training run: the losses at each check, and the step whose weights won.

    Only the checks from number `eligible_from` on could win: the model's structure changed before.
    """

    steps: list[int] = field(default_factory=list)
    train_loss: list[float] = field(default_factory=list)
    validation_loss: list[float] = field(default_factory=list)
    best_step: int = 0
    skipped: int = 0
    eligible_from: int = 0


class Learner(pl.LightningModule):
    """Minimises `objective` on one record (T, m) or on episodes (E, T, m), with some held out.

    A batch is only a tick: the rows follow from the step's number. Each process of a distributed
    run takes its own share of the lanes, and carries their ensembles.
    """

    y: Tensor
    inputs: Tensor | None
    times: Tensor | None

    def __init__(
        self,
        system: StateSpace,
        objective: Objective,
        rows: Rows,
        recipe: Recipe,
        seed: int = 0,
        listener: Listener | None = None,
    ) -> None:
        super().__init__()
        self.system, self.objective, self.recipe, self.seed = system, objective, recipe, seed
        self.listener = listener or (lambda step, losses: None)
        for name in ("y", "inputs", "times"):
            part = getattr(rows, name)
            self.register_buffer(name, None if part is None else part.detach(), persistent=False)
        self.history = History()
        self.best: dict[str, Tensor] = {}
        self.carried: State | None = None
        self.failures = 0
        self._losses: list[Tensor] = []
        for module in self.modules():  # saved values cannot be loaded into an expanded tensor
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, buffer.contiguous())
        self.split = Split(rows, objective, recipe)
        y = self.split.training(rows).y
        y = y if y.ndim == 2 else y[torch.arange(y.shape[1]).to(y.device) < lengths(y)[:, None]]
        with torch.no_grad():
            for part in system.modules():
                if isinstance(part, Decoder) and not part.started:
                    part.start_from(y)
            objective.prepare(system, y)

    def on_fit_start(self) -> None:
        if self.trainer.world_size > 1:
            parallel.share_buffers(self)
        rows, one_lane = Rows(self.y, self.inputs, self.times), self.system.needs_row_number
        self.lanes, self.held_lanes = self.split.stretches(rows, one_lane, self.seed)
        if self.global_rank == 0:
            parallel.warn_if_idle(self.trainer.world_size, self.lanes.lanes)

    def training_step(self, tick: Any) -> Tensor | None:
        step, rank, processes = self.global_step, self.global_rank, self.trainer.world_size
        share = parallel.lanes_of(rank, processes, self.lanes.lanes)
        share = slice(None) if self.objective.takes_all_rows else share
        number, turn = divmod(step, self.objective.repeats)
        rows, time, lead_in, importance = self.lanes[number]
        mine = (None if r is None else r.map(lambda part: part[share]) for r in (rows, lead_in))
        stretch = Stretch(next(mine), time, next(mine))  # type: ignore[arg-type]
        # Seeded by step and lane, so that neither a restart nor more processes change a draw.
        lanes = range(self.lanes.lanes)[share]
        generators = [seeded(self.seed, 0, step, lane, device=self.device) for lane in lanes]
        try:
            if turn and self.carried is not None:
                loss = self.objective.repeat(
                    self.system, self._plain(stretch.rows), self.carried, turn
                )
            else:
                loss, self.carried = self._advance(stretch, self.carried, generators)
        except DivergenceError:
            # Every process must still join the backward pass; the step is dropped after it.
            loss, self.carried = self._placeholder() * math.nan, None
        if not loss.requires_grad and self.objective.by_gradient and self._scored(stretch):
            raise InputError("The loss does not depend on anything learnable in the system.")
        if processes > 1:  # DDP waits for a gradient of every weight, even an unused one
            counts = (~self.objective.scored(rows.y).isnan()).sum((-2, -1))
            weight = parallel.weight_of(rank, processes, counts)
            loss = weight.to(loss) * loss + 0 * self._placeholder()
        loss = loss * importance
        self._losses.append(loss.detach())
        return loss if loss.requires_grad else None

    def _scored(self, stretch: Stretch) -> int:
        return observed(self.objective.scored(stretch.rows.y))

    def _placeholder(self) -> Tensor:
        """A number that depends on everything learnable."""
        return torch.stack([p.sum() for p in self._learnable()]).sum()

    def _advance(self, stretch: Stretch, state: State | None, generator: Any) -> Outcome:
        rows, time, lead_in, _ = stretch
        if lead_in is not None:
            start = State(time - len(lead_in))
            state = self.objective.warm_up(self.system, self._plain(lead_in), start, generator)
        return self.objective(self.system, self._plain(rows), state or State(time), generator)

    def _plain(self, rows: Rows) -> Tensor | Rows:
        """`rows`, as a mere tensor if the system needs nothing else of them."""
        system = self.system
        clocked = system.needs_time
        return rows if clocked or self.inputs is not None or self.times is not None else rows.y

    def _learnable(self) -> list[Tensor]:
        return [p for p in self.parameters() if p.requires_grad]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self._learnable(), self.recipe.clip)
        self.failures = 0 if norm.isfinite() else self.failures + 1
        if self.failures:
            optimizer.zero_grad()
            self.history.skipped += 1
        if self.failures >= self.recipe.failures:
            self.trainer.should_stop = True
        self.listener(self.global_step + 1, {})

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        progress = min(1.0, self.global_step / self.recipe.steps)
        if progress == 1 or self.objective.finished:  # the checks may not divide the steps
            self.trainer.should_stop = True
        changed = [module.revise(progress) for module in self._revisable()]
        if any(changed):
            self.history.eligible_from = len(self.history.steps)

    def _revisable(self) -> list[Any]:
        """The modules with `revise(progress) -> changed` and `settled`, as a sparse surrogate."""
        return [module for module in self.system.modules() if hasattr(module, "revise")]

    def validation_step(self, tick: Any) -> None:
        # The first process decides for all, since GPUs may differ in their rounding.
        history, loss = self.history, self.trainer.strategy.broadcast(self.held_out_loss())
        if self.trainer.sanity_checking:
            return
        if loss < min(history.validation_loss[history.eligible_from :], default=math.inf):
            history.best_step = self.global_step
            self.best = {name: value.clone() for name, value in self.state_dict().items()}
        losses = self.y.new_zeros(0) if not self._losses else torch.stack(self._losses)
        losses = torch.as_tensor(self.trainer.strategy.reduce(losses.double()))
        finite = losses[losses.isfinite()]
        train, self._losses = float(finite.mean()) if len(finite) else math.inf, []
        history.steps.append(self.global_step)
        history.train_loss.append(train)
        history.validation_loss.append(loss)
        checked = {"train_loss": train, "validation_loss": loss}
        self.log_dict(checked, batch_size=1, prog_bar=True)
        self.listener(self.global_step, checked)
        stale = sum(step > history.best_step for step in history.steps)
        settled = all(getattr(module, "settled", True) for module in self._revisable())
        if self.recipe.patience is not None and stale >= self.recipe.patience and settled:
            self.trainer.should_stop = True

    @torch.no_grad()
    def held_out_loss(self) -> float:
        """The mean loss on the held-out rows, always with the same draws; infinite on failure."""
        generator, state = seeded(self.seed, 1, device=self.device), None
        total, count = 0.0, 0
        try:
            for number in range(self.held_lanes.per_pass):
                stretch = self.held_lanes[number]
                loss, state = self._advance(stretch, state, generator)
                seen = self._scored(stretch)
                total, count = total + float(loss) * seen, count + seen
        except DivergenceError:
            return math.inf
        return total / count if count and math.isfinite(total) else math.inf

    def configure_optimizers(self) -> Any:
        optimizer, schedule = self.recipe.optimize(self, self.objective.noise_betas)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        carried = self.carried and vars(self.carried.map(Tensor.cpu))
        mine = {"carried": carried, "random": save_streams(self.device)}
        processes = [mine] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.all_gather_object(processes, mine)
        checkpoint["hybrida"] = {
            "history": asdict(self.history),
            "best": self.best,
            "failures": self.failures,
            "stopped": self.trainer.should_stop,
            "processes": processes,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved, device = checkpoint["hybrida"], self.trainer.strategy.root_device
        if (count := len(saved["processes"])) != self.trainer.world_size:
            raise InputError(f"Resume with as many processes as began the run: {count}.")
        self.history = History(**saved["history"])
        self.best, self.failures = saved["best"], saved["failures"]
        self.trainer.should_stop = saved["stopped"]
        mine = saved["processes"][self.global_rank]
        restore_streams(mine["random"], device)
        if mine["carried"]:
            self.carried = State(**mine["carried"]).map(lambda value: value.to(device))


def fit(
    system: StateSpace,
    objective: Objective,
    rows: Rows,
    recipe: Recipe,
    seed: int,
    checkpoint: Path | None,
    listener: Listener | None,
    options: dict[str, Any],
) -> History:
    """See `hybrida.learning.fit`."""
    learner = Learner(system, objective.train(), rows, recipe, seed, listener)
    device, epochs = learner.y.device, min(recipe.checks, recipe.steps)
    with without_banners(), Interrupts() as interrupts:
        trainer = make_trainer(options, epochs, device, checkpoint)
        trainer.callbacks.insert(0, interrupts)  # type: ignore[attr-defined]
        resumed = checkpoint if checkpoint is not None and checkpoint.exists() else None
        ticks = range(math.ceil(recipe.steps / epochs))
        with parallel.whole_graphs(trainer.world_size):
            trainer.fit(learner, ticks, range(1), ckpt_path=resumed, weights_only=True)
    learner.to(trainer.strategy.root_device if trainer.world_size > 1 else device)
    if not learner.best:
        raise DivergenceError(
            f"Training never gave a finite held-out loss, and {learner.history.skipped} steps were "
            "skipped. Lower the learning rate, or give the dynamics more integration steps."
        )
    if learner.failures >= recipe.failures:
        warnings.warn(
            f"Training stopped after {learner.failures} steps in a row that were not finite. The "
            f"weights of step {learner.history.best_step} are kept; try a lower learning rate.",
            stacklevel=3,
        )
    learner.load_state_dict(learner.best)
    learner.zero_grad()
    return learner.history
