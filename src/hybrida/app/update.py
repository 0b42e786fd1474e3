"""`hybrida update`: from Hydra's config to the spec of an offline analysis."""

from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hybrida.app.launch import defaults, unknown_key
from hybrida.core.errors import InputError
from hybrida.offline.job import update
from hybrida.offline.spec import ObservationSpec, UpdateSpec, path_of


def run(config: DictConfig) -> None:
    """Update the members as `config` says."""
    keys: Any = OmegaConf.to_container(config, resolve=True)
    raw: Any = OmegaConf.to_container(config, resolve=False)
    known, hydra = defaults("update"), HydraConfig.get()
    if not isinstance(keys["data"], dict):
        raise InputError("data is a group of keys: set one, as in data.path=obs.csv.")
    unknown = [key for key in keys if key not in known]
    if unknown := unknown + [f"data.{key}" for key in keys["data"] if key not in known["data"]]:
        raise InputError(unknown_key(unknown[0], "update"))
    swept = hydra.mode == RunMode.MULTIRUN
    out = str(path_of(hydra.runtime.output_dir if swept else keys["out"]))
    spec = UpdateSpec(**keys | {"out": out, "data": ObservationSpec(**keys["data"])})
    if (dated := raw["out"] == known["out"] and not swept) and spec.resume:
        raise InputError("resume=true needs the folder to carry on in: give out=FOLDER.")
    update(spec, fresh=dated)
