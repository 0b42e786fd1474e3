"""The method that a model is used with, and the search for its settings."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hybrida.app import console
from hybrida.app.build import build
from hybrida.app.problem import Problem
from hybrida.app.settings import Settings
from hybrida.app.systems import climate
from hybrida.core.errors import InputError, check_choice
from hybrida.core.system import StateSpace
from hybrida.learning.tuning import compass_search, prediction_loss
from hybrida.methods.ensemble import EnsembleFilter
from hybrida.methods.method import Method

_WARM_UP = 48
_WORTH_COMPILING = 25_000
"""Cycles, not seconds, so that a seed gives the same rounding on a busy machine."""
_STRIDES = {"model_noise": 4.0, "obs_noise": 4.0, "background_var": 2.0, "inflation": 2.5}


def starting_tuning(settings: Settings, problem: Problem) -> dict[str, Any]:
    """`tuning`, with the defaults that depend on the data filled in."""
    tuning = dict(settings["tuning"])
    if tuning["background_var"] is None:
        tuning["background_var"] = (climate(settings, problem.frame)[1].square() / 20).tolist()
    return tuning


def make_method(node: Any, tuning: Mapping[str, Any], like: Tensor) -> Method:
    """The method of the config `node`, with the dtype and device of `like`."""
    method = build(node, tuning)
    if not isinstance(method, Method):
        raise InputError(f"method must be an assimilation method, not {type(method).__name__}.")
    return method.to(like)


def hasten(method: Method | None, settings: Settings, cycles: int) -> None:
    """Compile `method` if the job says so, or leaves it open and has that many `cycles` to run."""
    wanted = settings["compile"]
    if not isinstance(wanted, bool) and wanted != "auto":
        raise InputError(f"compile must be true, false or auto, not {wanted!r}.")
    pays = isinstance(method, EnsembleFilter) and cycles >= _WORTH_COMPILING
    if method is not None and (pays if wanted == "auto" else wanted):
        method.compile()


def tune(
    name: str, system: StateSpace, settings: Settings, problem: Problem
) -> tuple[StateSpace, dict[str, Any]]:
    """The system and the `tuning` under which the method best predicts the training record.

    Every model of a comparison gets this same search. It sees no truth and no test row.
    """
    start, node, y = starting_tuning(settings, problem), settings["method"], problem.train.y
    rows = start["rows"] or max(200, round(settings["training"]["validation"] * len(y)))
    first = max(0, len(y) - rows - _WARM_UP)
    applies = {
        "model_noise": make_method(node, start, y).uses_model_noise,
        "obs_noise": any(p.requires_grad for p in system.obs_noise.parameters()),
    } | {key: f"${{tuning.{key}}}" in str(node) for key in ("background_var", "inflation")}
    wanted = [check_choice("tuning.search", key, _STRIDES) for key in start["search"]]
    strides = {key: _STRIDES[key] for key in wanted if applies[key]}

    def moved(factors: Mapping[str, float]) -> tuple[StateSpace, dict[str, Any]]:
        noises = [key for key in factors if key.endswith("_noise")]
        tuned = system.replace(**{k: getattr(system, k).scaled(factors[k]) for k in noises})
        tuning = dict(start)
        if "background_var" in factors:
            var = torch.tensor(start["background_var"], dtype=torch.float64)
            tuning["background_var"] = (var * factors["background_var"]).tolist()
        if "inflation" in factors:
            tuning["inflation"] = 1 + max(start["inflation"] - 1, 0.005) * factors["inflation"]
        return tuned, tuning

    with console.progress(f"Tuning {name}", None) as bar:

        def loss(factors: Mapping[str, float]) -> float:
            tuned, tuning = moved(factors)
            bar.advance(1)
            method = make_method(node, tuning, y)
            return prediction_loss(method, tuned, y[first:], 16, _WARM_UP, settings["seed"], first)

        return moved(compass_search(loss, strides))
