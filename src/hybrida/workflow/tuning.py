"""The method that a model is used with, the search for its settings, and its error bars."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from hybrida.core.errors import DivergenceError, InputError, check_choice
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning.error_bars import ErrorBars
from hybrida.learning.lanes import lengths
from hybrida.learning.tuning import compass_search, prediction_loss
from hybrida.methods.ensemble import EnsembleFilter
from hybrida.methods.filter import Filter
from hybrida.methods.hindcast import hindcast
from hybrida.methods.method import Method
from hybrida.numerics.random import seeded
from hybrida.workflow import fields
from hybrida.workflow.config.specs import Spec, TuningSpec
from hybrida.workflow.experiment import Experiment, taken_by
from hybrida.workflow.runs import console
from hybrida.workflow.systems import climate

_WARM_UP, _SPIN_UP, _STARTS = 48, 500, 256
_WORTH_COMPILING, _WORTH_A_NATIVE_LOOP = 25_000, 2_000
"""Cycles, not seconds, so that a seed gives the same rounding on a busy machine."""
_TRIALS = 12
"""About as many settings as a search tries."""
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
    if method is None or wanted is False:
        return
    if wanted != "auto" or (isinstance(method, EnsembleFilter) and cycles >= _WORTH_COMPILING):
        method.compile()
    elif cycles >= _WORTH_A_NATIVE_LOOP:
        method.compile(auto=True)


def last_rows(rows: Rows, share: float, count: int | None) -> tuple[Rows, int]:
    """The last episodes, or the last rows after some to warm up on, and the first one's number.

    They are `count` rows if that is given, and else the held-out `share`, but at least 200.
    """
    each = lengths(rows.y)
    count = count or max(200, round(share * int(each.sum())))
    if rows.y.ndim == 3:
        episodes = 1 + int((each.flip(0).cumsum(0) < count).sum())
        return rows.map(lambda part: part[-episodes:]), 0
    end = len(rows) if rows.inputs is None else int(each)
    first = max(0, end - count - _WARM_UP)
    return rows[first:end], first


def tune(
    name: str, system: StateSpace, spec: Spec, experiment: Experiment
) -> tuple[StateSpace, TuningSpec]:
    """The system and the `tuning` under which the method best predicts the training record.

    Every model of a comparison gets this same search. It sees no truth and no test row.
    """
    start, node = starting_tuning(spec, experiment), spec.method
    rows, first = last_rows(experiment.train.rows, spec.training.validation, start.rows)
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
            if spec.compile is not False and _TRIALS * len(rows) >= _WORTH_A_NATIVE_LOOP:
                method.compile(auto=True)
            return prediction_loss(method, tuned, rows, 16, _WARM_UP, spec.seed, first)

        return moved(compass_search(loss, strides))


@torch.no_grad()
def size_error_bars(system: StateSpace, spec: Spec, experiment: Experiment) -> ErrorBars | None:
    """From forecasts of the held-out rows, up to `spec.horizon`. None without such rows."""
    rows, share, method = experiment.train.rows, spec.training.validation, make_method(spec)
    if not (spec.horizon and share) or spec.is_twin or experiment.network is not None:
        return None
    if rows.y.ndim == 3:
        rows = rows.map(lambda part: part[-max(1, round(share * len(part))) :])
        cut, end = 0, int(lengths(rows.y).max())
    else:
        end = int(lengths(rows.y))
        cut = end - max(1, round(share * (end - len(rows) + int(lengths(rows.y.flip(0))))))
    horizon = max(1, min(spec.horizon, end - cut))
    first = 0 if system.needs_row_number else max(0, cut - max(_SPIN_UP, 4 * horizon))
    rows = taken_by(system, rows.numbered())[first:end]
    starts = torch.arange(max(cut - first - 1, 0), len(rows) - 1)
    seen = ~rows.y.isnan().all(-1).reshape(-1, len(rows)).all(0).cpu()
    starts = starts[seen[starts]] if seen[starts].any() else starts[:1]
    if not len(starts):
        return None
    quick = isinstance(method, Filter) and not experiment.summary.shape
    thinned = starts[:: -(-len(starts) // (_STARTS if quick else _STARTS // 16))]
    generator = seeded(spec.seed, 6, device=rows.y.device)
    try:
        with console.progress("Sizing the error bars", None):
            ahead = hindcast(method, system, rows, horizon, starts=thinned, generator=generator)
    except DivergenceError as error:
        console.note(f"The error bars are the method's own, and not sized by lead: {error}")
        return None
    if ahead.var is None:
        return None
    y = torch.nn.functional.pad(rows.y, (0, 0, 0, horizon), value=torch.nan)
    targets = y[..., thinned.unsqueeze(-1) + torch.arange(1, horizon + 1), :]
    errors = experiment.departures(ahead.mean, fields.on_sea(system, targets))
    noise = experiment.storable(system, spec).obs_noise.diagonal(y.new_zeros(y.shape[-1]))
    stride = (int(starts[-1] - starts[0]) + 1) / len(thinned)
    variables = experiment.summary.variables
    return ErrorBars.fit(errors.flatten(0, -3), ahead.var.flatten(0, -3), noise, variables, stride)
