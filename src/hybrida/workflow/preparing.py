"""What comes before any verb's work: settling its spec, and getting its observations."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from hybrida.core.capacity import check_device
from hybrida.core.errors import InputError
from hybrida.data import Record
from hybrida.workflow.config.build import vet
from hybrida.workflow.config.options import changed, inherit, with_method
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment, from_record, locate, read_record
from hybrida.workflow.limits import TRAINING, check_job
from hybrida.workflow.runs import console
from hybrida.workflow.stored import StoredModel
from hybrida.workflow.systems import state_size
from hybrida.workflow.twin import simulated


def settle(verb: str, spec: Spec, given: Collection[str], model: StoredModel | None) -> Spec:
    """`spec` with its method, and with all that was not `given` as the trained `model` has it."""
    check_device(spec.device)
    if model is None:
        spec = with_method(spec)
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
        return spec, experiment
    record, network = locate(
        spec, record or read_record(spec.data), model.layout if model else None
    )
    if model is not None and record.errors is not None and "data.noise_std" not in given:
        spec = changed(spec, {"data": {"noise_std": None}})  # this file's own errors are better
    if network is not None and verb == "compare" and "naive" in (names := spec.compare.models):
        console.note("naive is left out: it needs observations of the grid's own cells.")
        spec = changed(spec, {"compare": {"models": [name for name in names if name != "naive"]}})
    experiment = from_record(spec, record, 0.2 if verb == "compare" else 0.0, network)
    if model is not None and network is not None:
        experiment = replace(experiment, summary=model.summary)
    rows, m = experiment.test.y.shape[1:] if verb in TRAINING else record.values.shape
    n = state_size(spec, experiment.summary) if model is None else model.system().n
    check_job(spec, verb, n, m, rows)
    console.say(record.summary())
    return spec, experiment
