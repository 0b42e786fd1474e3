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
from hybrida.core.system import StateSpace
from hybrida.learning import parallel
from hybrida.learning.checkpoints import Interrupts
from hybrida.learning.lanes import Lanes, Stretch
from hybrida.learning.objectives import Objective, Outcome
from hybrida.learning.recipe import Recipe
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
    """Minimises `objective` on the record `y` (T, m), whose last rows are held out.

    A batch is only a tick: the rows follow from the step's number. Each process of a distributed
    run takes its own share of the lanes, and carries their ensembles.
    """

    y: Tensor

    def __init__(
        self,
        system: StateSpace,
        objective: Objective,
        y: Tensor,
        recipe: Recipe,
        seed: int = 0,
        listener: Listener | None = None,
    ) -> None:
        super().__init__()
        if y.ndim != 2:
            raise InputError(f"Training takes one record (T, m), not {tuple(y.shape)}.")
        self.system, self.objective, self.recipe, self.seed = system, objective, recipe, seed
        self.listener = listener or (lambda step, losses: None)
        self.register_buffer("y", y, persistent=False)
        self.history = History()
        self.best: dict[str, Tensor] = {}
        self.carried: State | None = None
        self.failures = 0
        self._losses: list[Tensor] = []
        for module in self.modules():  # saved values cannot be loaded into an expanded tensor
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, buffer.contiguous())
        ahead, share = objective.lookahead, recipe.validation
        most = len(y) // 8 if share else len(y) - ahead
        self.rows = objective.rows or min(recipe.rows, max(1, most))
        self.held = max(round(share * len(y)), self.rows + ahead) if share else 0
        if len(y) < self.held + self.rows + ahead:
            raise InputError(f"{len(y)} rows are too few to train on and to hold some out.")
        with torch.no_grad():
            if isinstance(system.observe, Decoder) and not system.observe.started:
                system.observe.start_from(y[: len(y) - self.held])
            objective.prepare(system, y[: len(y) - self.held])

    def on_fit_start(self) -> None:
        recipe, ahead, rows, y = self.recipe, self.objective.lookahead, self.rows, self.y
        # A system that depends on time cannot be at several times at once.
        lanes = recipe.lanes if self.system.is_autonomous else 1
        trained, held = min(lanes, self.objective.lanes or lanes), self.held or len(y)
        self.lanes = Lanes(y[: len(y) - self.held], trained, rows, recipe.warm_up, ahead, self.seed)
        warm_up = min(self.lanes.warm_up, (held - ahead) // rows * rows)
        self.held_from = max(0, len(y) - held - warm_up)
        self.held_lanes = Lanes(y[self.held_from :], lanes, rows, warm_up, ahead)
        if y[-held:].isnan().all():
            raise InputError(f"The last {held} rows, held out for validation, hold no observation.")
        if self.trainer.world_size > 1:
            parallel.share_buffers(self)
        if self.global_rank == 0:
            parallel.warn_if_idle(self.trainer.world_size, self.lanes.lanes)

    def training_step(self, tick: Any) -> Tensor | None:
        step, rank, processes = self.global_step, self.global_rank, self.trainer.world_size
        share = parallel.lanes_of(rank, processes, self.lanes.lanes)
        number, turn = divmod(step, self.objective.repeats)
        y, time, lead_in = self.lanes[number]
        stretch = Stretch(y[share], time, None if lead_in is None else lead_in[share])
        # Seeded by step and lane, so that neither a restart nor more processes change a draw.
        lanes = range(self.lanes.lanes)[share]
        generators = [seeded(self.seed, 0, step, lane, device=self.device) for lane in lanes]
        try:
            if turn and self.carried is not None:
                loss = self.objective.repeat(self.system, stretch.y, self.carried, turn)
            else:
                loss, self.carried = self._advance(stretch, self.carried, generators)
        except DivergenceError:
            # Every process must still join the backward pass; the step is dropped after it.
            loss, self.carried = self._placeholder() * math.nan, None
        if self.objective.by_gradient and not loss.requires_grad:
            raise InputError("The loss does not depend on anything learnable in the system.")
        if processes > 1:  # DDP waits for a gradient of every weight, even an unused one
            counts = (~self.objective.scored(y).isnan()).sum((-2, -1))
            weight = parallel.weight_of(rank, processes, counts)
            loss = weight.to(loss) * loss + 0 * self._placeholder()
        self._losses.append(loss.detach())
        return loss if loss.requires_grad else None

    def _placeholder(self) -> Tensor:
        """A number that depends on everything learnable."""
        return torch.stack([p.sum() for p in self._learnable()]).sum()

    def _advance(self, stretch: Stretch, state: State | None, generator: Any) -> Outcome:
        y, time, lead_in = stretch
        if lead_in is not None:
            start = State(time - lead_in.shape[-2])
            state = self.objective.warm_up(self.system, lead_in, start, generator)
        return self.objective(self.system, y, state or State(time), generator)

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
        if progress == 1:  # the checks may not divide the steps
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
                stretch = stretch._replace(time=stretch.time + self.held_from)
                loss, state = self._advance(stretch, state, generator)
                seen = int((~self.objective.scored(stretch.y).isnan()).sum())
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
    y: Tensor,
    recipe: Recipe,
    seed: int,
    checkpoint: Path | None,
    listener: Listener | None,
    options: dict[str, Any],
) -> History:
    """See `hybrida.learning.fit`."""
    learner = Learner(system, objective.train(), y, recipe, seed, listener)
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
