"""Handing a verb to Hydra, and turning a user's mistakes into short messages."""

import copy
import difflib
import errno
import functools
import os
import re
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import OmegaConfBaseException

from hybrida.app import catalog, claims, console

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class JobFailed(Exception):
    """A job has failed, and has said why."""


class Refused(BaseException):
    """A sweep must not start. Hydra would swallow an ordinary exception from a callback."""


class Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a job the way Ctrl-C does."""


def launch(verb: str, arguments: Sequence[str]) -> int:
    """Run the job, or the sweep of jobs, that `arguments` describe. Returns the exit status."""
    outcomes: dict[str, bool] = {}

    @hydra.main(config_path=str(catalog.CONF), config_name="config", version_base="1.3")
    def job(config: DictConfig) -> None:
        about = HydraConfig.get()
        name = str(about.job.num) if about.mode == RunMode.MULTIRUN else ""
        outcomes[name] = False
        if name:
            console.say(f"\nJob {name}: {' '.join(about.overrides.task)}")
        # Hydra announces an exception once more, which only a sweep's launcher has a use for.
        with nullcontext() if name else suppress(JobFailed):
            with _reported():
                from hybrida.app.job import run

                run(verb, config)
            outcomes[name] = True

    # With this variable Hydra raises its errors, instead of printing them and leaving.
    with (
        mock.patch.object(sys, "argv", ["hybrida", *arguments]),
        mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        status = _status(job)
    if status == 1 and (failed := [name for name, good in outcomes.items() if name and not good]):
        _complain(f"{len(failed)} of the {len(outcomes)} jobs failed: {', '.join(failed)}.")
    return status or int(not all(outcomes.values()))


def launch_gather(arguments: Sequence[str]) -> int:
    """Gather the sweep in the folder that `arguments` name. Returns the exit status."""
    if len(arguments) != 1:
        _complain("gather takes the folder of a sweep, as in: hybrida gather outputs/my_sweep")
        return 2

    def job() -> None:
        with _reported():
            from hybrida.app.job import run_gather

            run_gather(Path(arguments[0]).expanduser())

    return _status(job)


class ClaimSweep(Callback):
    """Settles the folder of a sweep before Hydra writes to it, so that all its jobs share one."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        chosen = any(o.startswith("hydra.sweep.dir=") for o in config.hydra.overrides.hydra)
        try:
            folder = claims.sweep_folder(config, is_dated(config) and not chosen)
        except (OSError, ValueError) as error:
            raise Refused(_explain(error)) from None
        with read_write(config.hydra):
            config.hydra.sweep.dir = folder
            # Each job's config is composed afresh, from these.
            config.hydra.overrides.hydra.append(f"hydra.sweep.dir={_quoted(folder)}")


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def is_dated(config: DictConfig) -> bool:
    """Whether `out` is left at its default."""
    raw: Any = OmegaConf.to_container(config, resolve=False)
    return raw["out"] == defaults()["out"]


def _status(job: Callable[[], None]) -> int:
    try:
        with _terminable():
            job()
    except JobFailed:
        return 1
    except Refused as refusal:
        _complain(str(refusal))
        return 2
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as error:
        _complain(_explain(error))
        return 2
    except KeyboardInterrupt as stop:
        print(" ".join(["Interrupted.", *getattr(stop, "__notes__", [])]), file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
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
    from hybrida.core.errors import DivergenceError, InputError

    try:
        yield
    except (InputError, DivergenceError, OSError, OmegaConfBaseException) as error:
        full = getattr(error, "errno", None) in _NO_ROOM
        advice = ["Free some space.", *getattr(error, "__notes__", [])] if full else []
        _complain(" ".join([_explain(error) + "." * full, *advice]))
        raise JobFailed from None
    except Exception as error:
        if isinstance(error, MemoryError) or re.search("allocate memory|out of memory", str(error)):
            _complain("The job ran out of memory. Take fewer members, lanes or rows.")
        else:  # a fault of the code, ours or the user's
            traceback.print_exc()
        raise JobFailed from None


def _complain(text: str) -> None:
    print(f"error: {console.plain(text)}", file=sys.stderr)


def _explain(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} {name!r}. Choose from: {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override!r}. Write key=value; a value with spaces or brackets "
            "needs inner quotes, as in \"data.path='my file (1).csv'\"."
        )
    if match := re.match(r"Could not override '([^']+)'", text):
        return unknown_key(match[1])
    if isinstance(error, OmegaConfBaseException):
        key = f"{error.full_key}: " if getattr(error, "full_key", None) else ""
        return key + text.splitlines()[0]
    return text


def unknown_key(key: str) -> str:
    """What to tell a user who has set `key`, which does not exist."""
    group, _, rest = key.partition(".")
    if group in ("method", "model") and rest:
        return f"There is no config key {key}. Choose {group}=NAME; --cfg job then shows its keys."
    close = difflib.get_close_matches(key, [*_dotted(defaults()), *catalog.GROUPS], n=2)
    hint = f"Did you mean {' or '.join(close)}?" if close else "--cfg job shows every key."
    return f"There is no config key {key}. {hint}"


def defaults() -> dict[str, Any]:
    """The root config, as it is written."""
    return copy.deepcopy(_root_config())


@functools.cache
def _root_config() -> dict[str, Any]:
    return yaml.safe_load((catalog.CONF / "config.yaml").read_text(encoding="utf-8"))


def _dotted(node: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
