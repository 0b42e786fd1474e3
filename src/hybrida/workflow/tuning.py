"""The method that a model is used with, and the search for its settings."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from hybrida.core.errors import InputError, check_choice
from hybrida.core.system import StateSpace
from hybrida.learning.tuning import compass_search, prediction_loss
from hybrida.methods.ensemble import EnsembleFilter
from hybrida.methods.method import Method
from hybrida.workflow.config.specs import Spec, TuningSpec
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.runs import console
from hybrida.workflow.systems import climate

_WARM_UP = 48
_WORTH_COMPILING = 25_000
"""Cycles, not seconds, so that a seed gives the same rounding on a busy machine."""
_STRIDES = {"model_noise": 4.0, "obs_noise": 4.0, "background_var": 2.0, "inflation": 2.5}


def starting_tuning(spec: Spec, experiment: Experiment) -> TuningSpec:
    """`spec.tuning`, with the defaults that depend on the data filled in."""
    if spec.tuning.background_var is not None:
        return spec.tuning
    var = climate(spec, experiment.summary)[1].square() / 20
    return replace(spec.tuning, background_var=var.tolist())


def make_method(spec: Spec, tuning: TuningSpec | None = None) -> Method:
    """The method of `spec`, with its dtype and on its device."""
    method = spec.build(spec.method, tuning)
    if not isinstance(method, Method):
        raise InputError(f"method must be an assimilation method, not {type(method).__name__}.")
    return method.to(spec.like)


def compile_if_wanted(method: Method | None, wanted: bool | str, cycles: int) -> None:
    """Compile `method` if that is `wanted`, or is left to "auto" and repays in so many `cycles`."""
    pays = isinstance(method, EnsembleFilter) and cycles >= _WORTH_COMPILING
    if method is not None and (pays if wanted == "auto" else wanted):
        method.compile()


def tune(
    name: str, system: StateSpace, spec: Spec, experiment: Experiment
) -> tuple[StateSpace, TuningSpec]:
    """The system and the `tuning` under which the method best predicts the training record.

    Every model of a comparison gets this same search. It sees no truth and no test row.
    """
    start, node, y = starting_tuning(spec, experiment), spec.method, experiment.train.y
    rows = start.rows or max(200, round(spec.training.validation * len(y)))
    first = max(0, len(y) - rows - _WARM_UP)
    applies = {
        "model_noise": make_method(spec, start).uses_model_noise,
        "obs_noise": any(p.requires_grad for p in system.obs_noise.parameters()),
    } | {key: f"${{tuning.{key}}}" in str(node) for key in ("background_var", "inflation")}
    wanted = [check_choice("tuning.search", key, _STRIDES) for key in start.search]
    strides = {key: _STRIDES[key] for key in wanted if applies[key]}

    def moved(factors: Mapping[str, float]) -> tuple[StateSpace, TuningSpec]:
        noises = [key for key in factors if key.endswith("_noise")]
        tuned = system.replace(**{k: getattr(system, k).scaled(factors[k]) for k in noises})
        tuning = start
        if "background_var" in factors:
            var = torch.tensor(start.background_var, dtype=torch.float64)
            tuning = replace(tuning, background_var=(var * factors["background_var"]).tolist())
        if "inflation" in factors:
            excess = max(start.inflation - 1, 0.005) * factors["inflation"]
            tuning = replace(tuning, inflation=1 + excess)
        return tuned, tuning

    with console.progress(f"Tuning {name}", None) as bar:

        def loss(factors: Mapping[str, float]) -> float:
            tuned, tuning = moved(factors)
            bar.advance(1)
            method = make_method(spec, tuning)
            return prediction_loss(method, tuned, y[first:], 16, _WARM_UP, spec.seed, first)

        return moved(compass_search(loss, strides))
