"""Making objects from the `_target_` nodes of a config, and vetting those that a stranger wrote."""

import copy
import functools
import inspect
import pkgutil
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from hybrida.core.errors import InputError
from hybrida.surrogates import Surrogate
from hybrida.workflow.config.presets import search_path

Node = Any
"""A config that describes an object: {_target_: class, arguments...}, or a plain value."""

TUNED = re.compile(r"\$\{tuning\.(\w+)\}")
TRUST = "If you trust this run, say so: trust=true, or from Python trust=True."

_MARKS = ("_target_", "_partial_", "_convert_", "_recursive_", "_args_")
_OURS = re.compile(r"hybrida\.((models|surrogates|learning)\.)?[A-Z]\w*")


def build(
    node: Node, tuning: Mapping[str, Any], context: Mapping[str, Any], objects: Mapping[str, Any]
) -> Any:
    """Instantiate `node` and the nodes inside it.

    `tuning` fills the references to it. A class also gets what its node leaves out of `context`,
    if it has an argument of that name, and a `Surrogate` gets the options under "surrogate" too.
    One of the user's `objects` is copied, so that training leaves the original as it was.
    """
    if isinstance(node, list):
        return [build(each, tuning, context, objects) for each in node]
    if isinstance(node, str) and (match := TUNED.fullmatch(node)):
        return tuning[match[1]]
    if not isinstance(node, dict):
        return node
    if "_object_" in node:
        return copy.deepcopy(objects[node["_object_"]])

    def built(value: Node) -> Any:
        if node.get("_recursive_", True):
            return build(value, tuning, context, objects)
        plain = node.get("_convert_", "none") != "none" or not isinstance(value, dict | list)
        return copy.deepcopy(value) if plain else OmegaConf.create(value)

    arguments = {key: built(value) for key, value in node.items() if key not in _MARKS}
    if "_target_" not in node:
        return arguments
    if arguments.get("half_width", 1) is None:  # a taper without a width is no taper
        return None
    target = _locate(node["_target_"])
    positional = [*map(built, node.get("_args_", ()))]
    if node.get("_partial_"):
        bound: Any = functools.partial(target, *positional, **arguments)
        bound.__name__ = target.__name__  # for messages
        return bound
    if inspect.isfunction(target) and not (arguments or positional):
        return target  # a plain function of the state, not a factory
    if context and inspect.isclass(target):
        owners = [target, Surrogate] if issubclass(target, Surrogate) else [target]
        names = {name for owner in owners for name in inspect.signature(owner).parameters}
        names -= {*list(inspect.signature(target).parameters)[: len(positional)]}
        arguments = {name: context[name] for name in names & context.keys()} | arguments
        if issubclass(target, Surrogate):
            options = dict(context.get("surrogate", {}))
            if (interval := options.pop("interval", 1.0)) != 1:
                options["dt"] = interval / arguments.get("steps", 1)
            arguments = options | arguments
    try:
        return target(*positional, **arguments)
    except TypeError as error:
        raise InputError(f"Cannot make {node['_target_']} from its config: {error}.") from None


def class_name(node: Node) -> str:
    """The name of the class that `node` describes."""
    return str(node.get("_target_", node.get("class"))).rpartition(".")[-1]


def _locate(name: str) -> Any:
    if not str(name).startswith("hybrida."):
        # Only now: a package that probes for an optional module must not find a stranger's file.
        folders = (*search_path.get().folders, Path())
        sys.path.extend(p for f in folders if (p := str(f.resolve())) not in sys.path)
    try:
        return pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot load _target_ {name} ({error}). Write module.Class, with the module's file "
            "in the working folder or the config folder."
        ) from None


def vet(node: Node, source: object, built: bool = True) -> None:
    """Refuse a stored `node` with a resolver, or if it is to be `built`, with a stranger's code."""
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    for child in children:
        vet(child, source, built)
    if built and isinstance(node, dict) and "_target_" in node and not _is_ours(node["_target_"]):
        what = f"the code {node['_target_']!r}"
    elif isinstance(node, str) and "${" in node and not TUNED.fullmatch(node):
        what = f"the resolver {node!r}"
    else:
        return
    raise InputError(f"{source} asks for {what}, which is not part of hybrida. {TRUST}")


def _is_ours(name: object) -> bool:
    if not isinstance(name, str) or not _OURS.fullmatch(name):
        return False
    target = _locate(name)
    return inspect.isclass(target) and target.__module__.startswith("hybrida.")
