"""From Hydra's config to the self-contained settings of one job, as plain values."""

import re
from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import hydra
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf

from hybrida.app import catalog
from hybrida.app.launch import defaults, unknown_key
from hybrida.core.errors import InputError, check_choice, check_count

Settings = dict[str, Any]
"""The resolved config. Only references to `tuning` stay open, since a search moves its values."""

TUNED = re.compile(r"\$\{tuning\.(\w+)\}")

_SECTIONS = ("data", "twin", "system", "tuning", "training", "compare", "tracker")
_OF_THIS_JOB = (
    *("out", "run", "horizon", "resume", "overwrite", "trust"),
    *("device", "threads", "compile", "tracker", "trainer"),
)


def resolve(config: DictConfig) -> Settings:
    """Check the keys of `config`, resolve it, and put each named option in its name's place."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    raw: Any = OmegaConf.to_container(config, resolve=False)
    known = defaults()
    unknown = [key for key in settings if key not in known and key not in catalog.GROUPS]
    for section in _SECTIONS:
        if not isinstance(settings[section], dict):
            raise InputError(f"{section} is a group of keys: set one, as in {section}.KEY=VALUE.")
        unknown += [f"{section}.{key}" for key in settings[section] if key not in known[section]]
    if unknown:
        raise InputError(unknown_key(unknown[0]))
    check_count("seed", settings["seed"], 0)
    check_choice("dtype", settings["dtype"], ("float32", "float64"))
    for group in ("method", "learner"):
        settings[group] = _keep_tuned(raw[group], settings[group])
    return expand(settings)


def _keep_tuned(raw: Any, resolved: Any) -> Any:
    if isinstance(raw, dict):
        return {key: _keep_tuned(value, resolved[key]) for key, value in raw.items()}
    match = TUNED.fullmatch(raw) if isinstance(raw, str) else None
    return raw if match and match[1] != "filter" else resolved


def option(settings: Settings, group: str, name: str) -> Any:
    """The config `group`/`name`, resolved against `settings`."""
    raw = _written(group, name)
    context = {key: settings[key] for key in ("model", "system", "tuning", "twin")}
    return _keep_tuned(raw, OmegaConf.to_object(OmegaConf.create({**context, group: raw})[group]))


def _written(group: str, name: str) -> Any:
    shipped = catalog.CONF / group / f"{name}.yaml"
    # Composing takes a tenth of a second, and a plain shipped file needs none.
    if shipped.is_file() and "defaults" not in (node := OmegaConf.load(shipped)):
        return OmegaConf.to_container(node)
    try:
        return OmegaConf.to_container(hydra.compose(f"{group}/{name}")[group])
    except MissingConfigException:
        choices = ", ".join(catalog.options(group))
        raise InputError(f"There is no {group} {name!r}. Choose from: {choices}.") from None


def expand(settings: Settings) -> Settings:
    """Replace each surrogate, learner and method that is given by name with its config."""

    def named(node: Any, group: str) -> Any:
        return option(settings, group, node) if isinstance(node, str) else node

    settings = deepcopy(settings)
    for group in ("surrogate", "learner", "method"):
        settings[group] = named(settings[group], group)
    if learner := settings["learner"]:
        for holder in (learner, learner["objective"]):
            if "method" in holder:
                holder["method"] = named(holder["method"], "method")
    return settings


def with_method(settings: Settings, usual: Any = None) -> Settings:
    """`settings` with a definite method: by default `usual`, or else the learner's."""
    chosen, usual = settings["method"], usual or settings["learner"]["method"]
    if chosen is not None and chosen.get("smoother"):
        chosen = _smoother(usual, chosen["lag"])
    return settings | {"method": chosen or usual}


def _smoother(method: dict[str, Any], lag: int) -> dict[str, Any]:
    name = method["_target_"].rpartition(".")[-1]
    schemes = {"EnKF": "enkf", "DEnKF": "denkf", "SerialEnKF": "serial", "EnKFN": "enkfn"}
    schemes |= {"ETKF": "etkf", "LETKF": "etkf", "EnsembleFilter": "own"}
    if name in schemes:
        return method | {"_target_": "hybrida.EnKS", "scheme": schemes[name], "lag": lag}
    if name in ("KalmanFilter", "SparseKalmanFilter"):
        return method | {"_target_": f"hybrida.{name.replace('Filter', 'Smoother')}"}
    if any(word in name for word in ("Smoother", "EnKS", "4D", "Representer")):
        return method
    raise InputError(f"{name} has no matching smoother. Try method=enks or kalman_smoother.")


def merged(settings: Settings, changes: Settings) -> Settings:
    """`settings` with `changes`. Sections are merged key by key; anything else is replaced."""
    sections = {key: settings[key] | changes[key] for key in changes if key in _SECTIONS}
    return expand(settings | changes | sections)


def inherit(stored: Settings, settings: Settings, given: Iterable[str]) -> Settings:
    """The `stored` settings of a run, under the keys that were `given` for this job."""
    given = set(given)
    # A run stored before a key existed gets that key's default.
    result = settings | {k: settings[k] | v if k in _SECTIONS else v for k, v in stored.items()}
    if "data.path" in given:  # another file may be saved another way
        kept = {key: result["data"][key] for key in ("noise_std", "variables")}
        result["data"] = settings["data"] | kept
    for key in (*given, *(key for key in _OF_THIS_JOB if key in settings)):
        section, _, name = key.partition(".")
        if section in _SECTIONS and name in settings[section]:
            result[section] = result[section] | {name: settings[section][name]}
        elif section in ("method", "seed", "name", *_OF_THIS_JOB):
            result[section] = settings[section]
        elif section != "experiment" and not section.startswith("hydra"):
            raise InputError(f"{key} cannot be changed in a trained run. Leave it out, or retrain.")
    return with_method(result, stored["method"])
