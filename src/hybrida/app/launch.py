"""Handing a verb to Hydra, and turning a user's mistakes into short messages."""

import errno
import os
import re
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, read_write
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException, ValidationError

from hybrida.app import job, sweeps
from hybrida.app.quoting import as_typed, quoted, readable
from hybrida.core.errors import DivergenceError, InputError
from hybrida.offline.spec import UpdateSpec
from hybrida.workflow.config import presets
from hybrida.workflow.config.options import explain, schema
from hybrida.workflow.config.specs import Spec, unknown_key
from hybrida.workflow.runs import console
from hybrida.workflow.runs.processes import environment

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TAKE_A_VALUE = ("--config-dir", "-cd")

ConfigStore.instance().store("spec", schema(Spec))
ConfigStore.instance().store("update_spec", schema(UpdateSpec))


class JobFailed(Exception):
    """A job has failed, and has said why."""


class SweepFailed(Exception):
    """A job of the sweep, whose folder this holds, has failed."""


class Refused(BaseException):
    """A sweep must not start. Hydra would swallow an ordinary exception from a callback."""


class Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a job the way Ctrl-C does."""


def launch(verb: str, arguments: Sequence[str]) -> int:
    """Run the job, or the sweep of jobs, that `arguments` describe. Returns the exit status."""
    failed, (root, kind) = [], ("update", UpdateSpec) if verb == "update" else ("config", Spec)

    @hydra.main(config_path=str(presets.CONF), config_name=root, version_base="1.3")
    def main(config: DictConfig) -> float | None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            return _run_in_sweep(verb, config)
        try:
            return _run(verb, config)
        except JobFailed as failure:  # Hydra would announce it once more
            failed.append(failure)
            return None

    argv, sys.argv = sys.argv, ["hybrida", *_with_quotes(arguments)]
    try:  # with this variable Hydra raises its errors, instead of printing them and leaving
        with environment(HYDRA_FULL_ERROR="1"):
            return _status(main, kind) or len(failed)
    finally:
        sys.argv = argv


def _with_quotes(arguments: Sequence[str]) -> list[str]:
    pairs = zip(["", *arguments], arguments, strict=False)
    return [this if last in _TAKE_A_VALUE else readable(as_typed(this)) for last, this in pairs]


def _run(verb: str, config: DictConfig) -> float | None:
    with _reported():
        return job.run(verb, config)


def _run_in_sweep(verb: str, config: DictConfig) -> float | None:
    """This may be another process, on another machine, so the outcome goes by way of the disk."""
    about = HydraConfig.get()
    sweep = Path(about.sweep.dir).resolve()
    console.say(f"\nJob {about.job.num}: {' '.join(about.overrides.task)}")
    try:
        with chdir(about.runtime.cwd):  # joblib may reuse a worker that began in another folder
            loss = _run(verb, config)
    except JobFailed as failure:
        sweeps.record(sweep, about.job.num, str(failure))
        raise SweepFailed(sweep) from None
    sweeps.record(sweep, about.job.num, "")
    return loss


def launch_gather(arguments: Sequence[str]) -> int:
    """Gather the sweep in the folder that `arguments` name. Returns the exit status."""
    if len(arguments) != 1:
        _complain("gather takes the folder of a sweep, as in: hybrida gather outputs/my_sweep")
        return 2

    return _status(_reported()(lambda: job.run_gather(Path(arguments[0]).expanduser())))


class ClaimSweep(Callback):
    """Settles the folder of a sweep before Hydra writes to it, so that all its jobs share one."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if "TORCHELASTIC_RUN_ID" in os.environ:
            raise Refused("A sweep cannot run under torchrun: trainer=ddp starts its processes.")
        chosen = any(o.startswith("hydra.sweep.dir=") for o in config.hydra.overrides.hydra)
        try:
            folder = sweeps.sweep_folder(config, sweeps.is_dated(config) and not chosen)
        except (OSError, ValueError) as error:
            raise Refused(_explain(error)) from None
        folder = str(Path(folder).absolute())
        sweeps.begin(Path(folder))
        with read_write(config.hydra):
            config.hydra.sweep.dir = folder
            # Each job's config is composed afresh, from these.
            config.hydra.overrides.hydra.append(f"hydra.sweep.dir={quoted(folder)}")

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = console.short(Path(config.hydra.sweep.dir))
        console.say(f"\nThe sweep is finished. For one table of it: hybrida gather {folder}")


def _status(work: Callable[[], None], kind: type = Spec) -> int:
    try:
        with _terminable():
            work()
    except JobFailed:
        return 1
    except SweepFailed as failure:
        _complain(sweeps.failures(*failure.args))
        return 1
    except Refused as refusal:
        _complain(str(refusal))
        return 2
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as error:
        _complain(_explain(error, kind))
        return 2
    except KeyboardInterrupt as stop:
        print(" ".join(["Interrupted.", *getattr(stop, "__notes__", [])]), file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    except RuntimeError as error:
        if (text := sweeps.launcher_failure(error)) is None:
            raise
        _complain(text)
        return 1
    return 0


@contextmanager
def _terminable() -> Iterator[None]:
    def stop(*frame: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():  # only that one gets signals
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _reported() -> Iterator[None]:
    """Print why a job failed at once, so that the rest of a sweep carries on."""
    try:
        yield
    except (InputError, DivergenceError, OSError, OmegaConfBaseException) as error:
        full = getattr(error, "errno", None) in _NO_ROOM
        notes = getattr(error, "__notes__", []) if full else []
        _complain(text := " ".join([_explain(error) + ". Free some space." * full, *notes]))
        raise JobFailed(text) from None
    except Exception as error:
        if isinstance(error, MemoryError) or re.search("allocate memory|out of memory", str(error)):
            _complain(text := "The job ran out of memory. Take fewer members, lanes or rows.")
        else:  # a fault of the code, ours or the user's
            traceback.print_exc()
            text = f"{type(error).__name__}: {error}"
        raise JobFailed(text) from None


def _complain(text: str) -> None:
    print(f"error: {console.plain(text)}", file=sys.stderr)


def _explain(error: Exception, kind: type = Spec) -> str:
    if isinstance(cause := error.__cause__ or error.__context__, ValidationError):
        return explain(cause, kind)
    text = str(error).strip()
    absent = str(error.missing_cfg_file) if isinstance(error, MissingConfigException) else ""
    if advice := sweeps.missing_launcher(absent):
        return advice
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = absent.rpartition("/")
        return f"There is no {group} {name!r}. Choose from: {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override!r}. Write key=value; a value with commas or braces "
            "needs inner quotes, as in \"data.path='north, 2024.csv'\"."
        )
    if match := re.match(r"Could not override '([^']+)'", text):
        return unknown_key(match[1], kind)
    if isinstance(cause, ConfigKeyError) and cause.full_key:  # as from a user's own config
        return unknown_key(cause.full_key, kind)
    return explain(error, kind) if isinstance(error, OmegaConfBaseException) else text
