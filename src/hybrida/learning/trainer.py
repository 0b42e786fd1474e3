"""Lightning's `Trainer`, set up for a recipe, and which of its options a user may change."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from hybrida.core.errors import InputError
from hybrida.core.quiet import silenced
from hybrida.learning import parallel
from hybrida.learning.checkpoints import AtomicCheckpoints

_REASONS = {
    "steps": "the learning rate's schedule runs over a set number of steps",
    "patience": "the recipe decides when training stops early",
    "lanes": "a step takes the gradient of all the lanes at once",
    "checks": "the best weights are chosen at evenly spaced checks",
    "validation": "a check scores all the held-out rows",
    "clip": "the recipe clips the gradient already",
}
REPLACED = {
    "max_epochs": "steps",
    "max_steps": "steps",
    "limit_train_batches": "steps",
    "overfit_batches": "steps",
    "fast_dev_run": "steps",
    "min_epochs": "patience",
    "min_steps": "patience",
    "accumulate_grad_batches": "lanes",
    "check_val_every_n_epoch": "checks",
    "val_check_interval": "checks",
    "limit_val_batches": "validation",
    "gradient_clip_val": "clip",
    "gradient_clip_algorithm": "clip",
}
"""The options of `Trainer` that would work against a `Recipe`, and its field for each."""


def make_trainer(
    options: dict[str, Any], epochs: int, device: torch.device, checkpoint: Path | None
) -> pl.Trainer:
    """A trainer with the user's `options`. Each of its `epochs` ends with a check."""
    options = _without_replaced(options)
    callbacks, plugins = (_listed(options.pop(name, None)) for name in ("callbacks", "plugins"))
    if checkpoint is not None:
        saver = ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False)
        callbacks.append(saver)
        plugins.append(AtomicCheckpoints())
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    settings: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": False,
        "enable_progress_bar": any(isinstance(c, pl.callbacks.ProgressBar) for c in callbacks),
        "enable_model_summary": False,
        "enable_checkpointing": saves,
        "max_epochs": epochs,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "inference_mode": False,  # Jacobians and 4D-Var need autograd during validation too
        "callbacks": callbacks,
        "plugins": plugins,
    }
    settings = parallel.with_strategy(settings | options)
    try:
        trainer = pl.Trainer(**settings)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"Lightning refuses the trainer's options: {error}") from None
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(
            f"precision={trainer.precision} is too coarse for a filter's covariances. Choose the "
            "precision with dtype=float32 or dtype=float64; in Python, with that of y."
        )
    return trainer


def _without_replaced(options: dict[str, Any]) -> dict[str, Any]:
    """Refuse the options that a recipe replaces, unless they are left at Lightning's default."""
    defaults = inspect.signature(pl.Trainer).parameters
    for name, key in REPLACED.items():
        if name in options and options[name] != defaults[name].default:
            raise InputError(
                f"The trainer's option {name} cannot be used, since {_REASONS[key]}. Set "
                f"training.{key} instead; in Python, Recipe({key}=...)."
            )
    return {name: value for name, value in options.items() if name not in REPLACED}


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@contextmanager
def without_banners() -> Iterator[None]:
    """Silence Lightning's banners, tips and warnings about data loaders, but not its profilers."""
    chatty = ("pytorch_lightning.utilities", "pytorch_lightning.accelerators", "lightning_fabric")
    with (
        silenced(*chatty, "pytorch_lightning.utilities.rank_zero", below=logging.WARNING),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="pytorch_lightning|torch.optim")
        yield
