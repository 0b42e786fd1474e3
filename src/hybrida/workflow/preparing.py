"""What comes before any verb's work: settling its spec, and getting its observations."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from hybrida.core.capacity import check_device
from hybrida.core.errors import InputError
from hybrida.data import Record
from hybrida.workflow import choosing
from hybrida.workflow.config.build import vet
from hybrida.workflow.config.options import changed, inherit, with_method
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment, benchmark_of, from_record, locate, read_record
from hybrida.workflow.limits import FORECASTING, TRAINING, check_job
from hybrida.workflow.runs import console
from hybrida.workflow.stored import StoredModel, takes_other_times
from hybrida.workflow.systems import state_size
from hybrida.workflow.twin import simulated

_HORIZON = 10


def settle(verb: str, spec: Spec, given: Collection[str], model: StoredModel | None) -> Spec:
    """`spec` with its method, and with all that was not `given` as the trained `model` has it."""
    check_device(spec.device)
    if model is None:
        spec = with_method(choosing.unless_overruled(spec, given))
    else:
        spec, own = inherit(model.spec, spec, given), spec.method
        if not spec.trust:  # beyond the system, which is vetted, only what this job builds
            used = [spec.model, vars(spec.twin)] * spec.is_twin + [spec.method] * (
                spec.method != own
            )
            vet(used, Path(str(spec.run), "config.yaml"))
    if verb in TRAINING and spec.data.reject is not None:
        raise InputError(
            "data.reject needs a model to forecast with, so it is for assimilate and forecast. "
            "Train, assimilate with it, and take what rejected.csv lists out of the file."
        )
    if verb in FORECASTING:
        spec = replace(spec, horizon=spec.horizon or _HORIZON)
    elif verb in TRAINING and spec.horizon and "compare.leads" not in given:
        spec = changed(spec, {"compare": {"leads": spec.horizon}})
    if spec.is_twin and spec.data.noise_std is None:
        return changed(spec, {"data": {"noise_std": spec.twin.noise_std}})
    return spec


def observations(
    verb: str, spec: Spec, given: Collection[str], model: StoredModel | None, record: Record | None
) -> tuple[Spec, Experiment]:
    """Simulate or read what the job works on, unless its `record` is at hand. Checks that it fits.

    The spec that comes back leaves out what these observations cannot serve.
    """
    if spec.is_twin:
        experiment = simulated(spec, verb)
        (times, m), missing = experiment.train.y.shape, experiment.train.y.isnan().float().mean()
        console.say(f"Simulated {times:,} times of {m} variables, {missing:.0%} missing.")
        return changed(spec, {"system": {"choose": False}}), experiment
    layout, system = (model.layout, model.system()) if model else (None, None)
    if spec.data.benchmark and spec.data.train_rows is None and verb in TRAINING:
        record, train_rows = benchmark_of(spec.data)
        spec = changed(spec, {"data": {"train_rows": train_rows}})
    record = record or read_record(spec.data, layout)
    continuous = bool(model and system and takes_other_times(system, model.summary, record))
    record, network = locate(spec, record, layout, continuous)
    if model is None:
        spec = for_times(spec, given, record)
    if verb == "forecast" and not record.reach(1):  # then the inputs are in the blank last rows
        record = record.until_last_observation()
    if model is not None and record.errors is not None and "data.noise_std" not in given:
        spec = changed(spec, {"data": {"noise_std": None}})  # this file's own errors are better
    if network is not None and verb == "compare" and "naive" in (names := spec.compare.models):
        console.note("naive is left out: it needs observations of the grid's own cells.")
        spec = changed(spec, {"compare": {"models": [name for name in names if name != "naive"]}})
    own = spec if verb in TRAINING or model is None else _whole(spec)
    share = 0.2 if verb == "compare" else 0.0
    experiment = from_record(own, record, share, network, model.summary if model else None)
    rows, m = experiment.test.y.shape[1:] if verb in TRAINING else record.values.shape
    n = state_size(spec, experiment.summary) if system is None else system.n
    check_job(spec, verb, n, m, rows)
    console.say(record.summary())
    if verb in TRAINING and spec.system.choose and (what := choosing.obstacle(spec, experiment)):
        console.say(f"The ladder of models cannot take {what}, so a network is trained.")
        spec = changed(spec, {"system": {"choose": False}})
    return spec, experiment


def _whole(spec: Spec) -> Spec:
    """`spec` without the split of its training, which may not fit another file."""
    return replace(spec, data=replace(spec.data, train_rows=None))


def for_times(spec: Spec, given: Collection[str], record: Record) -> Spec:
    """`spec` with surrogates in continuous time if `record` needs them, unless a form was given."""
    if not record.continuous or any(key.endswith(".form") for key in given):
        return spec

    def continuous(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        return {key: "tendency" if key == "form" else continuous(v) for key, v in node.items()}

    return changed(spec, {"system": {"form": "tendency"}, "surrogate": continuous(spec.surrogate)})
