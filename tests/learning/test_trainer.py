"""Each option of Lightning's Trainer works as Lightning documents it, or is refused."""

import inspect
import logging

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch.utils._python_dispatch import TorchDispatchMode

import hybrida as hd
from hybrida.learning import BlockLikelihood, Recipe, Regression, fit
from tests.methods.linear import seeded

Y = torch.randn(40, 1, generator=seeded())
REFUSED = {
    "max_epochs": (1, "training.steps"),
    "max_steps": (3, "training.steps"),
    "fast_dev_run": (True, "training.steps"),
    "limit_train_batches": (0.5, "training.steps"),
    "overfit_batches": (1, "training.steps"),
    "min_epochs": (9, "training.patience"),
    "min_steps": (99, "training.patience"),
    "accumulate_grad_batches": (2, "training.lanes"),
    "check_val_every_n_epoch": (5, "training.checks"),
    "val_check_interval": (0.5, "training.checks"),
    "limit_val_batches": (0, "training.validation"),
    "gradient_clip_val": (5.0, "training.clip"),
    "gradient_clip_algorithm": ("value", "training.clip"),
    "precision": ("bf16-mixed", "dtype=float32"),
    "plugins": (MixedPrecision("bf16-mixed", "cpu"), "dtype=float32"),
    "strategy": ("fsdp", "auto or ddp"),
}
HARMLESS = {
    "accelerator": "cpu",
    "devices": 1,
    "num_nodes": 1,
    "logger": True,
    "callbacks": pl.Callback(),
    "plugins": LightningEnvironment(),
    "max_time": "00:01:00:00",
    "limit_test_batches": 1,
    "limit_predict_batches": 1,
    "num_sanity_val_steps": 2,
    "log_every_n_steps": 1,
    "enable_checkpointing": True,
    "enable_progress_bar": True,
    "enable_model_summary": True,
    "deterministic": True,
    "benchmark": False,
    "inference_mode": True,
    "use_distributed_sampler": True,
    "profiler": "simple",
    "detect_anomaly": True,
    "barebones": True,
    "sync_batchnorm": True,
    "reload_dataloaders_every_n_epochs": 1,
    "default_root_dir": "logs",
    "enable_autolog_hparams": False,
    "model_registry": None,
    "precision": 32,
    "accumulate_grad_batches": 1,
    "max_epochs": None,
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    torch.use_deterministic_algorithms(False)


def train(**options):
    dynamics = hd.surrogates.Linear(1, form="step")
    system = hd.StateSpace(dynamics, prior=hd.Gaussian([0.0], 1.0), obs_noise=1.0)
    history = fit(system, Regression(), Y, Recipe(steps=8, rows=3, checks=4), **options)
    return history, dynamics.linear.weight


def test_every_option_has_been_tried():
    assert set(inspect.signature(pl.Trainer).parameters) <= {*REFUSED, *HARMLESS}


@pytest.mark.parametrize("name", REFUSED)
def test_an_option_that_works_against_the_recipe_names_the_key_to_use(name):
    value, key = REFUSED[name]
    with pytest.raises(hd.InputError, match=key):
        train(**{name: value})


@pytest.mark.parametrize("name", HARMLESS)
def test_any_other_option_leaves_the_training_as_it_was(name):
    assert train(**{name: HARMLESS[name]})[0] == train()[0]


def test_double_precision_converts_the_system():
    history, weight = train(precision="64-true")
    assert weight.dtype == torch.float64
    assert history.validation_loss == pytest.approx(train()[0].validation_loss, rel=1e-5)


def test_a_time_limit_ends_with_a_check():
    assert train(max_time={"seconds": 1e-6})[0].steps == [1]


def test_a_logger_gets_both_losses_at_each_check(tmp_path):
    history, _ = train(logger=CSVLogger("logs"), callbacks=LearningRateMonitor("epoch"))
    table = pd.read_csv(tmp_path / "logs/lightning_logs/version_0/metrics.csv")
    table = table.dropna(subset="train_loss")
    assert list(table.step + 1) == history.steps
    assert list(table.train_loss) == pytest.approx(history.train_loss)
    assert list(table.validation_loss) == pytest.approx(history.validation_loss)


def test_callbacks_can_monitor_the_held_out_loss():
    best = ModelCheckpoint("best", monitor="validation_loss")
    impatient = EarlyStopping("validation_loss", min_delta=1e3, patience=1)
    history, _ = train(callbacks=[impatient, best], checkpoint="run.ckpt")
    assert history.steps == [2, 4]
    assert float(best.best_model_score) == pytest.approx(min(history.validation_loss))


def test_a_profiler_is_heard_and_the_banners_are_not():
    lines, logger = [], logging.getLogger("pytorch_lightning")
    handler = logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(handler)
    try:
        train(profiler="simple")
    finally:
        logger.removeHandler(handler)
    assert len(lines) == 1 and "Profiler Report" in lines[0]


def test_a_field_uses_no_operation_that_cuda_cannot_do_deterministically():
    used = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            used.add(operation.__name__)
            return operation(*arguments, **(options or {}))

    field = hd.surrogates.Field(hd.Grid((2, 3)), torch.ones(6), modes=1)
    system, y = hd.surrogates.field_system(field, 0.1), torch.randn(24, 6, generator=seeded())
    with Watch():
        fit(system, BlockLikelihood(), y, Recipe(steps=1, checks=1), deterministic=True)
        field.equations()
    assert "sort.default" in used
    assert not used & {"median.dim", "nanmedian.dim", "kthvalue.default", "histc.default"}
