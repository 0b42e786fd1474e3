"""Making objects from the `_target_` nodes of a config, and vetting those that a stranger wrote."""

import inspect
import logging
import re
from collections.abc import Mapping
from typing import Any

from hydra.utils import get_object

from hybrida.app.settings import TUNED
from hybrida.core.errors import InputError
from hybrida.surrogates import Surrogate

_OURS = re.compile(r"hybrida\.((models|surrogates|learning)\.)?[A-Z]\w*")


def build(
    node: Any, tuning: Mapping[str, Any] | None = None, context: Mapping[str, Any] | None = None
) -> Any:
    """Instantiate `node` and the nodes inside it.

    `tuning` fills the references to it. A class also gets what its node leaves out of `context`,
    if it has an argument of that name.
    """
    if isinstance(node, list):
        return [build(each, tuning, context) for each in node]
    if isinstance(node, str) and tuning is not None and (match := TUNED.fullmatch(node)):
        return tuning[match[1]]
    if not isinstance(node, dict):
        return node
    arguments = {k: build(v, tuning, context) for k, v in node.items() if k != "_target_"}
    if "_target_" not in node:
        return arguments
    if arguments.get("half_width", 1) is None:  # a taper without a width is no taper
        return None
    target = _locate(node["_target_"])
    if inspect.isfunction(target) and not arguments:
        return target  # a plain function of the state, not a factory
    if context and inspect.isclass(target):
        owners = [target, Surrogate] if issubclass(target, Surrogate) else [target]
        names = {name for owner in owners for name in inspect.signature(owner).parameters}
        arguments = {name: context[name] for name in names & context.keys()} | arguments
    try:
        return target(**arguments)
    except TypeError as error:
        raise InputError(f"Cannot make {node['_target_']} from its config: {error}.") from None


def _locate(name: str) -> Any:
    logging.getLogger("hydra.utils").disabled = True  # it would print the error a second time
    try:
        return get_object(name)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"Cannot load _target_ {name} ({cause}). Write module.Class, with the module's file "
            "in the working folder or the config folder."
        ) from None


def vet(node: Any, source: object) -> None:
    """Refuse a stored `node` that would run code from outside hybrida's own classes."""
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    for child in children:
        vet(child, source)
    if isinstance(node, dict) and "_target_" in node and not _is_ours(node["_target_"]):
        what = f"the code {node['_target_']!r}"
    elif isinstance(node, str) and "${" in node and not TUNED.fullmatch(node):
        what = f"the resolver {node!r}"
    else:
        return
    raise InputError(
        f"{source} asks for {what}, which is not part of hybrida. If you trust this run, say so: "
        "trust=true, or hd.load(path, trust=True)."
    )


def _is_ours(name: object) -> bool:
    if not isinstance(name, str) or not _OURS.fullmatch(name):
        return False
    target = _locate(name)
    return inspect.isclass(target) and target.__module__.startswith("hybrida.")
