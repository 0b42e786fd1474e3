"""The folder of a sweep, and how its jobs went, wherever a launcher ran them."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from hybrida.workflow.runs import output

INSTALL = {
    "joblib": 'pip install ".[joblib]", or pip install hydra-joblib-launcher',
    "optuna": 'pip install ".[optuna]", or pip install hydra-optuna-sweeper',
    "submitit": 'pip install ".[slurm]", or pip install hydra-submitit-launcher',
}

_OUTCOMES = ".outcomes"


def is_dated(config: DictConfig) -> bool:
    """Whether `out` is left at its default."""
    raw: Any = OmegaConf.to_container(config, resolve=False)
    return str(raw["out"]).startswith("outputs/${now:%Y-%m-%d_%H-%M-%S}_")


def sweep_folder(config: DictConfig, dated: bool) -> str:
    """The folder of a sweep: a new one if it is `dated`, else `out`, provided that it is free."""
    out = Path(str(config.hydra.sweep.dir)).expanduser()
    if dated and config.resume:
        raise ValueError("resume=true needs the folder to carry on in: give out=FOLDER.")
    if dated:
        return str(output.fresh(out))
    if (out / "run.json").exists():
        raise FileExistsError(f"{out} holds a single run. Give the sweep another out.")
    if any(out.glob("*/run.json")) and not (config.resume or config.overwrite):
        raise FileExistsError(
            f"{out} holds a sweep. Use resume=true, overwrite=true or another out."
        )
    return str(out)


def begin(sweep: Path) -> None:
    """Forget the outcomes of an earlier attempt at `sweep`."""
    shutil.rmtree(sweep / _OUTCOMES, ignore_errors=True)


def record(sweep: Path, job: int, complaint: str) -> None:
    """Note why `job` failed; or with no `complaint`, that it did not."""
    with suppress(OSError):  # a full disk may be the complaint, and the exit status still tells
        (sweep / _OUTCOMES).mkdir(exist_ok=True)
        (sweep / _OUTCOMES / str(job)).write_text(complaint, encoding="utf-8")


def failures(sweep: Path) -> str:
    """Which jobs of `sweep` failed, and why."""
    paths = sorted((sweep / _OUTCOMES).glob("[0-9]*"), key=lambda path: int(path.name))
    failed = {path.name: text for path in paths if (text := path.read_text(encoding="utf-8"))}
    if not failed:
        return "A job failed."
    lines = [f"  Job {name}: {text}" for name, text in failed.items()]
    return "\n".join(
        [f"{len(failed)} of the {len(paths)} jobs failed: {', '.join(failed)}.", *lines]
    )


def missing_launcher(config: str) -> str | None:
    """How to install the launcher or sweeper that Hydra's missing `config` belongs to, if any."""
    group, _, name = config.rpartition("/")
    line = INSTALL.get(name.partition("_")[0]) if group.startswith("hydra/") else None
    return line and f"This {group[6:]} is not installed. From hybrida's folder run {line}."


def launcher_failure(error: Exception) -> str | None:
    """What to tell the user, if `error` is a launcher's own and not a job's."""
    if 'Could not detect "srun"' in str(error):
        return (
            "Slurm's commands are not on this machine. Start the sweep from the cluster's login "
            "node, or try it here with hydra/launcher=submitit_local."
        )
    if type(error).__module__.partition(".")[0] not in INSTALL:
        return None
    reason = str(error).strip().partition("\n")[0]
    return (
        f"The launcher lost a job, or could not start it: {reason}\nFinished jobs are kept. When "
        "no job is running any more, repeat the command with resume=true and the sweep's out."
    )
