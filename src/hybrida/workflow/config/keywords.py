"""From the keyword arguments of a Python call to a spec, as the command gets one from overrides."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hybrida.core.errors import InputError
from hybrida.workflow.config import presets
from hybrida.workflow.config.options import changed, explain, resolve, schema
from hybrida.workflow.config.specs import SECTIONS, DataSpec, Spec, Tree, check_keys

_DATA_KEYS = {each.name for each in fields(DataSpec)}
_SOURCES = ("path", "inputs_path")


def from_keywords(keywords: Mapping[str, Any]) -> tuple[Spec, list[str]]:
    """The spec that `keywords` describe, and the dotted keys that they set.

    A key of `data` stands alone, as path=...; any other section is a dict. A group takes a name,
    a dict of changes, a whole `_target_` node, or an object. `physics` is the group `model`.
    """
    # None leaves a key as the experiment has it; but a model may do without a learner.
    keys = {key: value for key, value in keywords.items() if value is not None or key == "learner"}
    keys["tracker"] = (
        {"mode": "offline"} | keys["tracker"] if "tracker" in keys else {"mode": "disabled"}
    )
    hybrid = "physics" in keys
    keys |= {"model": keys.pop("physics")} if hybrid else {}
    sources = {key: _source(keys.pop(key)) for key in _SOURCES if key in keys}
    given = [f"data.{key}" for key in sources]
    choices, nodes, objects, tree = {}, {}, Tree(), Tree()
    for key, value in keys.items():
        if key in _DATA_KEYS:
            key, value = "data", tree.get("data", {}) | {key: value}
        is_dict = isinstance(value, Mapping)
        given += [f"{key}.{name}" for name in value] if is_dict and key in SECTIONS else [key]
        if key not in presets.GROUPS or (is_dict and not value.keys() & {"_target_", "physics"}):
            tree[key] = _plain(value, key, objects)
        elif isinstance(value, str):
            presets.written(key, value)  # it says so if there is no such option
            choices[key] = value
        else:
            nodes[key] = _plain(value, "physics" if key == "model" else key, objects)
    check_keys(tree, Spec)
    try:
        config: Any = OmegaConf.merge(schema(), *presets.layers(choices))
        for key, node in nodes.items():
            config[key] = node
        spec = resolve(OmegaConf.merge(config, tree), given)  # type: ignore[arg-type]
    except OmegaConfBaseException as error:
        raise InputError(explain(error)) from None
    spec = replace(spec, data=replace(spec.data, **sources), objects=objects)
    if hybrid and "physics" not in spec.surrogate:
        physical = {"physics": spec.model, "learn": "marked"}
        both = {"_target_": "hybrida.surrogates.Hybrid", "physics": spec.model}
        # A correction starts at zero, and not as a line of delays.
        correction = {key: value for key, value in spec.surrogate.items() if key != "delays"}
        node = both | {"correction": correction} if "surrogate" in keys else physical
        spec = changed(spec, {"surrogate": node})
    return spec, given


def _source(data: Any) -> Any:
    return os.fspath(data) if isinstance(data, os.PathLike) else data


def _plain(value: Any, key: str, objects: Tree) -> Any:
    """`value` as a config can hold it. Each object in it goes into `objects`, under its key."""
    if isinstance(value, Mapping):
        return {name: _plain(each, f"{key}.{name}", objects) for name, each in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else _source(value)
    if isinstance(value, list | tuple):
        return [_plain(each, f"{key}.{index}", objects) for index, each in enumerate(value)]
    if not callable(value):
        return value
    objects[key] = value
    return {"_object_": key, "class": getattr(value, "__name__", type(value).__name__)}
