"""The keys of an update, checked before any file is opened."""

from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hybrida.app.launch import defaults, unknown_key
from hybrida.core.capacity import check_device
from hybrida.core.errors import InputError, check_count, check_positive

Settings = dict[str, Any]

_NEEDED = {
    "members": "their NetCDF files, as in 'members=prior/*.nc'",
    "data.path": "the table of observations, as in data.path=obs.csv",
    "half_width": "half the distance in km that an observation reaches, as in half_width=200",
}
_OF_THIS_JOB = ("out", "resume", "overwrite", "device", "threads")


def resolve(config: DictConfig) -> tuple[Settings, bool]:
    """The plain settings, and whether `out` is the dated default."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    raw: Any = OmegaConf.to_container(config, resolve=False)
    known, hydra = defaults("update"), HydraConfig.get()
    if not isinstance(settings["data"], dict):
        raise InputError("data is a group of keys: set one, as in data.path=obs.csv.")
    unknown = [key for key in settings if key not in known]
    if unknown := unknown + [f"data.{k}" for k in settings["data"] if k not in known["data"]]:
        raise InputError(unknown_key(unknown[0], "update"))
    for key, wanted in _NEEDED.items():
        if OmegaConf.select(config, key) is None:
            raise InputError(f"update needs {key}: {wanted}.")
    for key in ("half_width", "inflation", "tile", "data.reject"):
        if (value := OmegaConf.select(config, key)) is not None or key == "inflation":
            check_positive(key, value)
    chunk = settings["chunk"]
    whole = isinstance(chunk, float) and chunk.is_integer()  # as in 1e7
    settings["chunk"] = check_count("chunk", int(chunk) if whole else chunk)
    swept = hydra.mode == RunMode.MULTIRUN
    dated = raw["out"] == known["out"] and not swept
    if dated and settings["resume"]:
        raise InputError("resume=true needs the folder to carry on in: give out=FOLDER.")
    settings["out"] = str(path_of(hydra.runtime.output_dir if swept else settings["out"]))
    return settings, dated


def decisive(settings: Settings) -> Settings:
    """The settings that the work in progress depends on."""
    return {key: value for key, value in settings.items() if key not in _OF_THIS_JOB}


def path_of(value: Any) -> Path:
    """A key's value as a path. Hydra reads a name such as 2024 as a number."""
    return Path(str(value)).expanduser()


def prepare_device(settings: Settings, local_rank: int) -> torch.device:
    """Set the threads, and give this process's device. With cuda each takes a GPU of its own."""
    if settings["threads"] is not None:
        torch.set_num_threads(check_count("threads", settings["threads"]))
    check_device(name := settings["device"])
    if name == "cuda":
        return torch.device("cuda", local_rank % torch.cuda.device_count())
    return torch.device(name)
