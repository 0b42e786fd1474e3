"""Making sure that two jobs never write to one folder. Imports nothing slow."""

import os
import sys
from pathlib import Path

from omegaconf import DictConfig


def fresh(path: Path) -> Path:
    """Create and return `path`, or if another job was first, path_2, path_3 and so on."""
    path.parent.mkdir(parents=True, exist_ok=True)
    candidate, count = path, 1
    while True:
        try:
            candidate.mkdir()
        except FileExistsError:
            count += 1
            candidate = path.with_name(f"{path.name}_{count}")
        else:
            return candidate


def lock(folder: Path) -> int | None:
    """Hold `folder` until the returned descriptor is closed, or this process dies.

    Gives None where the system has no such locks.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if not isinstance(error, BlockingIOError):  # as on some network disks
            return None
        raise BlockingIOError(
            f"Another job is running in {folder}. Wait for it, or give another out."
        ) from None
    return descriptor


def sweep_folder(config: DictConfig, dated: bool) -> str:
    """The folder of a sweep: a new one if it is `dated`, else `out`, provided that it is free."""
    out = Path(str(config.hydra.sweep.dir)).expanduser()
    if dated and config.resume:
        raise ValueError("resume=true needs the folder to carry on in: give out=FOLDER.")
    if dated:
        return str(fresh(out))
    if (out / "run.json").exists():
        raise FileExistsError(f"{out} holds a single run. Give the sweep another out.")
    if any(out.glob("*/run.json")) and not (config.resume or config.overwrite):
        raise FileExistsError(
            f"{out} holds a sweep. Use resume=true, overwrite=true or another out."
        )
    return str(out)
