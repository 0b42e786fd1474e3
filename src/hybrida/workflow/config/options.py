"""From a config and the keys that the user gave to the spec of one job."""

from collections.abc import Collection
from copy import deepcopy
from dataclasses import MISSING, field, fields, is_dataclass, make_dataclass, replace
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException, ValidationError

from hybrida.core.errors import InputError
from hybrida.workflow.config import presets
from hybrida.workflow.config.build import TUNED, Node, class_name
from hybrida.workflow.config.specs import SECTIONS, Spec, Tree, keys_of

_MOST_SMOOTHER_MEMBERS = 200
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
_CHECKED = {each: words for kind, words in _WORDS.items() for each in (kind, kind | None)}
_OF_THIS_JOB = (
    *("out", "run", "resume", "overwrite", "trust"),
    *("device", "threads", "compile", "tracker", "trainer"),
)


def schema(kind: Any = Spec) -> Any:
    """The spec class `kind` as a structured config, which checks each key that has a plain type."""
    keys = []
    for each in (each for each in fields(kind) if each.name != "objects"):
        if is_dataclass(each.type):
            typed = default = schema(each.type)
        else:
            typed, default = each.type if each.type in _CHECKED else Any, each.default_factory
        factory: Any = (
            {"default": each.default} if default is MISSING else {"default_factory": default}
        )
        keys.append((each.name, typed, field(**factory)))
    return make_dataclass(kind.__name__, keys)


def explain(error: OmegaConfBaseException, kind: Any = Spec) -> str:
    """What is wrong with a config of the spec class `kind`, in one line."""
    key = str(error.full_key or "")
    if isinstance(error, ValidationError) and (typed := dict(keys_of(kind)).get(key)):
        if is_dataclass(typed):
            return f"{key} is a group of keys: set one, as in {key}.KEY=VALUE."
        if typed in _CHECKED:
            return f"{key} must be {_CHECKED[typed]}, not {error.value!r}."
    return f"{key}: " * bool(key) + str(error).strip().splitlines()[0]


def resolve(config: DictConfig, given: Collection[str]) -> Spec:
    """The spec of `config`, in which the user has set the dotted keys `given`."""
    tree: Any = OmegaConf.to_container(config, resolve=True)
    raw: Any = OmegaConf.to_container(config, resolve=False)
    tree.pop("experiment", None)
    spec = Spec.of(tree | {key: _keep_tuned(raw[key], tree[key]) for key in ("method", "learner")})
    # What the user has set by hand is not searched.
    search = [key for key in spec.tuning.search if f"tuning.{key}" not in given]
    return changed(spec, {"tuning": {"search": search}})


def _keep_tuned(raw: Any, resolved: Any) -> Any:
    if isinstance(raw, dict):
        return {key: _keep_tuned(value, resolved[key]) for key, value in raw.items()}
    match = TUNED.fullmatch(raw) if isinstance(raw, str) else None
    return raw if match and match[1] != "filter" else resolved


def option(spec: Spec, group: str, name: Node) -> Node:
    """The config `group`/`name`, resolved against `spec`. A node that is no name stays as it is."""
    if not isinstance(name, str):
        return deepcopy(name)
    raw = presets.written(group, name)
    context = {k: v for k, v in spec.tree().items() if k in ("model", "system", "tuning", "twin")}
    return _keep_tuned(raw, OmegaConf.to_object(OmegaConf.create({**context, group: raw})[group]))


def changed(spec: Spec, changes: Tree) -> Spec:
    """`spec` with `changes`, and with its surrogate, learner and method as nodes, not names.

    Sections are merged key by key; anything else is replaced.
    """
    tree = {k: vars(v) if k in SECTIONS else v for k, v in vars(spec).items() if k != "objects"}
    sections = {key: tree[key] | changes[key] for key in changes.keys() & SECTIONS}
    spec = Spec.of(tree | changes | sections, spec.objects)
    nodes = {g: option(spec, g, getattr(spec, g)) for g in ("surrogate", "learner", "method")}
    for holder in (nodes["learner"], nodes["learner"]["objective"]) if nodes["learner"] else ():
        if "method" in holder:
            holder["method"] = option(spec, "method", holder["method"])
    return replace(spec, **nodes)


def with_method(spec: Spec, usual: Node = None) -> Spec:
    """`spec` with a definite method: by default `usual`, or else the learner's, or the filter."""
    chosen, usual = spec.method, usual or (spec.learner or {}).get("method")
    usual = usual or option(spec, "method", spec.tuning.filter)
    if chosen is not None and chosen.get("smoother"):
        chosen = _smoother(usual, chosen["lag"], spec.tuning.members)
    return replace(spec, method=chosen or usual)


def _smoother(method: Node, lag: int | None, members: int) -> Node:
    name = class_name(method)
    schemes = {"EnKF": "enkf", "DEnKF": "denkf", "SerialEnKF": "serial", "EnKFN": "enkfn"}
    schemes |= {"ETKF": "etkf", "LETKF": "etkf", "EnsembleFilter": "own"}
    if any(word in name for word in ("Smoother", "EnKS", "4D", "Representer")):
        return method
    if "_target_" in method and name in schemes:
        count = members if method.get("members") == "${tuning.members}" else method.get("members")
        if method.get("localization") is None and isinstance(count, int):
            # Chance correlations shrink a state's spread at each of its lag + 1 analyses.
            most = _MOST_SMOOTHER_MEMBERS
            enough = most if lag is None else min(count * (lag + 1), most)
            method = method | {"members": max(count, enough)}
        return method | {"_target_": "hybrida.EnKS", "scheme": schemes[name], "lag": lag}
    if "_target_" in method and name in ("KalmanFilter", "SparseKalmanFilter"):
        return method | {"_target_": f"hybrida.{name.replace('Filter', 'Smoother')}"}
    if "_target_" in method and name == "UnscentedKalmanFilter":
        return {"_target_": "hybrida.KalmanSmoother"}
    raise InputError(f"{name} has no matching smoother. Try method=enks or kalman_smoother.")


def inherit(trained: Spec, spec: Spec, given: Collection[str]) -> Spec:
    """The spec of a `trained` run, under the keys of `spec` that were `given` for this job."""
    result = replace(trained, objects={**trained.objects, **spec.objects})
    if "data.path" in given:  # another file may be saved another way
        kept = {key: getattr(trained.data, key) for key in ("noise_std", "variables")}
        result = replace(result, data=replace(spec.data, **kept))
    for key in (*given, *_OF_THIS_JOB):
        section, _, name = key.partition(".")
        if section in SECTIONS and name in vars(getattr(spec, section)):
            value = getattr(getattr(spec, section), name)
            result = replace(
                result, **{section: replace(getattr(result, section), **{name: value})}
            )
        elif section in ("method", "seed", "name", "horizon", *_OF_THIS_JOB):
            result = replace(result, **{section: getattr(spec, section)})
        elif section != "experiment" and not section.startswith("hydra"):
            raise InputError(f"{key} cannot be changed in a trained run. Leave it out, or retrain.")
    return with_method(result, trained.method)
