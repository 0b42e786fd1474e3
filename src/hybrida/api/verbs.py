"""One job from start to end: its spec, observations, folder and tracker, the work, the results."""

import json
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
import xarray as xr

from hybrida import data
from hybrida.api.tracker import Tracker
from hybrida.core.errors import InputError, check_count
from hybrida.workflow import choosing, comparing
from hybrida.workflow.config.build import class_name
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.contenders import Contenders, alone, listed
from hybrida.workflow.experiment import Experiment
from hybrida.workflow.findings import Findings
from hybrida.workflow.limits import TRAINING
from hybrida.workflow.prediction.analysis import predict
from hybrida.workflow.prediction.hindcast import hindcast
from hybrida.workflow.prediction.predictor import Predictor
from hybrida.workflow.preparing import observations, settle
from hybrida.workflow.runs import console, output, processes
from hybrida.workflow.runs.folder import RunFolder
from hybrida.workflow.runs.job import Job, reproducible
from hybrida.workflow.stored import StoredModel

_SMALL_STATE = 500


class Command(NamedTuple):
    """How a job was asked for on the command line.

    Attributes:
        dated: Whether `out` is the default, which gives way to out_2 if it is taken.
        swept: Whether the job is one of a sweep, whose folder is the one to resume.
    """

    overrides: Sequence[str] = ()
    dated: bool = False
    swept: bool = False


@dataclass(frozen=True)
class Outcome:
    """What a job gives back.

    Attributes:
        models: By name, those that it trained.
        series: By name, the datasets that it made, unless it wrote them to its folder.
        digest: A hash of its observations.
    """

    findings: Findings
    models: dict[str, StoredModel] = field(default_factory=dict)
    series: dict[str, xr.Dataset] = field(default_factory=dict)
    digest: str = ""


def run(
    verb: str,
    spec: Spec,
    given: Collection[str],
    *,
    model: StoredModel | None = None,
    record: data.Record | None = None,
    contenders: Callable[[Spec], Contenders] = listed,
    command: Command = Command(),  # noqa: B008, it is immutable
) -> Outcome | None:
    """Carry out `verb`. Gives None if its folder was finished, or this process only helped.

    Args:
        given: The dotted keys of `spec` that the user set.
        model: The trained model to use, in place of reading `spec.run`.
        record: The observations, in place of reading `spec.data`.
        contenders: Gives the models to compare, from the settled spec.
    """
    if spec.run is not None and verb in TRAINING:
        raise InputError(
            f"run= is for using a trained model. To carry on a {verb}, use resume=true."
        )
    if spec.resume and (command.dated or spec.out is None):
        raise InputError("resume=true needs the folder to carry on in: give out=FOLDER.")
    if model is None and spec.run is not None:
        model = StoredModel.read(spec.run, spec.trust)
    spec = settle(verb, spec, given, model)
    if (place := processes.given_place(processes.wanted(spec.trainer))) and place.rank:
        if verb in TRAINING:
            processes.follow(place, spec.device)
        return None
    trainer = spec.trainer if verb in TRAINING else None
    with processes.leading(trainer, spec.device) as group, reproducible(spec.seed, spec.device):
        spec, experiment = observations(verb, spec, given, model, record)
        if threads := spec.threads or (experiment.summary.m <= _SMALL_STATE):
            torch.set_num_threads(check_count("threads", int(threads)))
        digest = experiment.record.digest()

        def work(folder: RunFolder | None, tracker: Tracker | None) -> Outcome:
            job = Job(folder, group, tracker.curve if tracker else lambda *point: None)
            if verb not in TRAINING:
                return _predict(verb, spec, experiment, model, job)
            models = alone(spec, experiment) if verb == "train" else contenders(spec)
            outcome = Outcome(*comparing.compare(spec, experiment, models, job), digest=digest)
            if verb == "train":
                choosing.warn_if_it_loses(outcome.findings.samples)
            return outcome

        if spec.out is None:
            return work(None, None)
        if command.dated:
            spec = replace(spec, out=str(output.fresh(Path(spec.out))))
        folder = RunFolder(spec, verb, digest, model.digest() if model else None, command.overrides)
        return publish(work, folder, folder.path.parent if command.swept else folder.path)


def _predict(
    verb: str, spec: Spec, experiment: Experiment, model: StoredModel | None, job: Job
) -> Outcome:
    predictor, kept = Predictor.of(spec, experiment, model, job), dict[str, list[xr.Dataset]]()

    def writing(name: str) -> AbstractContextManager[Callable[[xr.Dataset], None]]:
        if job.folder is None:
            return nullcontext(kept.setdefault(name, []).append)
        return data.appending(job.folder.path / f"{name}.nc")

    if verb == "hindcast":
        with writing(verb) as append:
            result = hindcast(predictor, model, spec.horizon or 0, append)
    else:
        result = predict(predictor, job, (spec.horizon or 0) * (verb == "forecast"))
    for name, blocks in result.series.items():
        with writing(name) as append:
            for block in blocks:
                append(block)
    for name, table in result.tables.items() if job.folder else ():
        assert job.folder is not None  # with the byte-order mark, a spreadsheet reads it as UTF-8
        job.folder.write(f"{name}.csv", table.to_csv(index=False).encode("utf-8-sig"))
    return Outcome(result.findings, series={name: _joined(each) for name, each in kept.items()})


def _joined(blocks: list[xr.Dataset]) -> xr.Dataset:
    (time,) = blocks[0].encoding["unlimited_dims"]
    return xr.concat(blocks, time, data_vars="minimal", coords="minimal", compat="override")


def results(findings: Findings) -> dict[str, bytes]:
    """The files that tell of `findings`: metrics.json, the figures and the report."""
    from hybrida.report.page import files  # only now does matplotlib load

    return {"metrics.json": json.dumps(findings.metrics, indent=2).encode()} | files(findings)


def publish(
    work: Callable[[RunFolder, Tracker], Outcome], folder: RunFolder, out: Path | None = None
) -> Outcome | None:
    """Do the `work` in `folder`, and write its results. `out` is what resumes it."""
    with folder.claimed(folder.spec.resume, folder.spec.overwrite) as progress:
        if progress == "finished":
            console.say(f"{console.short(folder.path)} is already finished.")
            return None
        try:
            with Tracker(folder) as tracker:
                outcome = work(folder, tracker)
                for name, content in results(findings := outcome.findings).items():
                    folder.write(name, content)
                folder.note(method=class_name(findings.spec.method), bounds=sorted(findings.bounds))
                tracker.results(findings)
                console.table(findings.table())
                console.say(
                    "\n\n".join([f"{findings.conclusion}\n{findings.method}", *findings.notes])
                )
                console.say(f"\nResults: {console.short(folder.path)}")
                console.say(f"Report: {console.short(folder.path / 'report.html')}")
        except BaseException as error:
            if out and (isinstance(error, KeyboardInterrupt | OSError) or processes.is_lost(error)):
                output.advise_resuming(error, out)
            with suppress(OSError):
                folder.note(error=str(error) or "Interrupted.")
            raise
        folder.finish()  # last, so that a resumed job also completes the tracker's run
        return outcome
