"""Which models and baselines a job sets side by side."""

from collections.abc import Mapping
from contextlib import suppress

from hybrida.core.errors import InputError
from hybrida.workflow import choosing
from hybrida.workflow.config import presets
from hybrida.workflow.config.options import changed, option
from hybrida.workflow.config.specs import Spec, Tree
from hybrida.workflow.experiment import Experiment

BASELINES = ("persistence", "autoregression", "climatology", "vector_autoregression")
_BESIDE_A_TABLE = ("persistence", "climatology", "vector_autoregression")

Contenders = Mapping[str, Spec | str]
"""By name, each model's spec, or one of the `BASELINES`, which forecast straight from the data."""


def alone(spec: Spec, experiment: Experiment) -> Contenders:
    """The one contender of a training, and for a table the baselines to hold it against."""
    learned = choosing.as_chosen(changed(spec, {"compare": {"methods": []}}))
    beside = () if choosing.obstacle(spec, experiment) else _BESIDE_A_TABLE
    return {"learned": learned} | {name: name for name in beside}


def listed(spec: Spec, names: list[str] | None = None) -> Contenders:
    """Those of `names`, by default of `compare.models`, that apply to the experiment."""
    found: dict[str, Spec | str] = {}
    for name in spec.compare.models if names is None else names:
        if name in BASELINES and not spec.is_twin:
            found[name] = name
        elif name not in BASELINES[1:]:
            own = changed(spec, own_keys := changes(spec, name))
            own = own if own_keys else choosing.as_chosen(own)
            if own.surrogate.get("physics", 1) is not None or name != "physical":
                found[name] = own
    return found | {name: name for name in _BESIDE_A_TABLE if spec.system.choose and names is None}


def changes(spec: Spec, name: str) -> Tree:
    """The keys that the entry `name` of `compare.models` changes."""
    if name in spec.compare.variants:
        return spec.compare.variants[name]
    for group in ("surrogate", "learner"):
        with suppress(InputError):
            return {group: option(spec, group, name)}
    known = spec.compare.variants | presets.options("surrogate") | presets.options("learner")
    raise InputError(f"compare.models has {name!r}, which is not among {', '.join(known)}.")
