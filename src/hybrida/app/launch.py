"""Handing a verb to Hydra, and turning a user's mistakes into short messages."""

import difflib
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from hybrida.app import catalog


class JobFailed(Exception):
    """A job has failed, and has said why."""


def launch(verb: str, arguments: Sequence[str], folders: tuple[Path, ...]) -> int:
    """Run the job, or the sweep of jobs, that `arguments` describe. Returns the exit status."""
    # A user's own classes are found beside their configs, or where they stand.
    code = [str(path.resolve()) for path in (*folders, Path())]

    @hydra.main(config_path=str(catalog.CONF), config_name="config", version_base="1.3")
    def job(config: DictConfig) -> None:
        sys.path.extend(path for path in code if path not in sys.path)
        with _reported():
            from hybrida.app.job import run

            run(verb, config)

    try:
        # With this variable Hydra raises its errors, instead of printing them and leaving.
        with (
            mock.patch.object(sys, "argv", ["hybrida", *arguments]),
            mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        ):
            job()
    except JobFailed:
        return 1
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, ValueError) as error:
        if error.__traceback__ is not None and getattr(error, "in_job", False):
            raise
        print(f"error: {_explain(error, folders)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Add resume=true, with the same out=, to carry on.", file=sys.stderr)
        return 130
    return 0


@contextmanager
def _reported() -> Iterator[None]:
    """Print what a user can mend, at once, so that the rest of a sweep carries on."""
    from hybrida.core.errors import DivergenceError, InputError

    try:
        yield
    except (InputError, DivergenceError, OSError, OmegaConfBaseException) as error:
        plain = not isinstance(error, OmegaConfBaseException)
        print(f"error: {error if plain else _explain(error, ())}", file=sys.stderr)
        raise JobFailed from None
    except Exception as error:
        error.in_job = True  # type: ignore[attr-defined]  # a fault of the code: keep its traceback
        raise


def _explain(error: Exception, folders: tuple[Path, ...]) -> str:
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
    return yaml.safe_load((catalog.CONF / "config.yaml").read_text(encoding="utf-8"))


def _dotted(node: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
