"""The system and the method that a verb runs on a record, whether trained or physical."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hybrida import data
from hybrida.core.errors import check_positive
from hybrida.core.operators import Identity, Selection
from hybrida.core.rows import Rows
from hybrida.core.system import StateSpace
from hybrida.learning.error_bars import ErrorBars
from hybrida.methods.ensemble import EnsembleFilter
from hybrida.methods.method import Method
from hybrida.methods.particle import ParticleFilter
from hybrida.workflow import fields
from hybrida.workflow.config.build import Node
from hybrida.workflow.config.options import changed
from hybrida.workflow.config.specs import Spec
from hybrida.workflow.experiment import Experiment, rows_of, taken_by
from hybrida.workflow.runs.job import Job
from hybrida.workflow.stations import Tracks
from hybrida.workflow.stored import StoredModel, check_clock
from hybrida.workflow.systems import known_variance
from hybrida.workflow.training import train
from hybrida.workflow.tuning import compile_if_wanted, make_method, tune


@dataclass(frozen=True)
class Predictor:
    """A `system` and its `method`, ready for the record of `experiment`.

    Attributes:
        name: That of the model, in the scores.
        physical: Whether hidden variables mean something, as those of a network do not.
        members: The share and the system of each model, that is averaged.
    """

    name: str
    system: StateSpace
    method: Method
    spec: Spec
    experiment: Experiment
    physical: bool
    error_bars: ErrorBars | None = None
    members: tuple[tuple[float, StateSpace], ...] = ()

    @classmethod
    def of(
        cls, spec: Spec, experiment: Experiment, model: StoredModel | None, job: Job
    ) -> "Predictor":
        """From a trained `model`. Without one, the physical model is tuned on the record."""
        spec, tuning = replace(spec, method=_screened(spec.method, spec.data.reject)), spec.tuning
        if model is None:
            own = changed(spec, {"surrogate": "physical", "learner": None})
            trained = train("physical", own, experiment.for_physics or experiment, job)
            experiment = trained.experiment
            system, tuning = tune("physical", trained.system, own, experiment)
            members = [(1.0, system)]
        else:
            members = [(share, own.to(spec.like)) for share, own in model.systems()]
            for _, each in members:
                each.stochastic = spec.system.stochastic
                check_clock(each, model.summary, experiment.record)
                if spec.data.noise_std is not None and not model.summary.warped:
                    each.obs_noise = known_variance(spec.data.noise_std, model.summary).to(
                        spec.like
                    )  # type: ignore[assignment]
            system = members[0][1]
        method = make_method(spec, tuning)
        compile_if_wanted(method, spec.compile, len(experiment.record.values))
        if experiment.network or not isinstance(system.observe, Identity | Selection):
            for part in method.modules():  # the members give the exact _std
                if isinstance(part, EnsembleFilter | ParticleFilter):
                    part.keep_ensemble = True
        name, bars = ("physical", None) if model is None else ("learned", model.error_bars)
        if bars is not None and len(bars.noise) != experiment.record.values.shape[1]:
            bars = None  # they were sized at other places
        physical = model is None or "physics" in spec.surrogate
        return cls(name, system, method, spec, experiment, physical, bars, tuple(members))

    def each(self, episode: data.Record, beyond: int) -> list[tuple[float, "Predictor"]]:
        """The share of each model that is averaged, and its own predictor `on` that `episode`."""
        return [(w, replace(self, system=own).on(episode, beyond)) for w, own in self.members]

    def on(self, episode: data.Record, beyond: int) -> "Predictor":
        """The same for one `episode` of the record, and for so many rows `beyond` its end."""
        experiment = replace(self.experiment, record=episode)
        dates = experiment.network.grid.rows(slice(1)) if experiment.network else episode
        system = experiment.observed_by(fields.dated(self.system, dates), self.spec, beyond)
        return replace(self, system=system.eval(), experiment=experiment)

    def rows(self, record: data.Record, start: int = 0) -> Rows:
        """The rows of `record`, the first of which is row `start`, without the values on land."""
        rows = taken_by(self.system, rows_of(record, self.experiment.summary, self.spec.like))
        return replace(rows, y=self.on_sea(rows.y, start))

    def on_sea(self, values: Tensor, start: int) -> Tensor:
        """`values` (..., k, m) from row `start` on, with NaN wherever the system knows no sea."""
        if not isinstance(observe := self.system.observe, Tracks):
            return fields.on_sea(self.system, values)
        rows, record = values.shape[-2], self.experiment.record
        known = observe.wet(start, rows).clone()
        if record.positions is not None and record.moving:
            lost = torch.from_numpy(record.positions[start : start + rows, :, 0]).isnan()
            known[: len(lost)] &= ~lost.to(known.device)
            known[len(lost) :] = False
        return values.masked_fill(~known, torch.nan)


def _screened(node: Node, threshold: float | None) -> Node:
    """The method `node` under quality control, if there is a `threshold`."""
    if threshold is None:
        return node
    if node.get("_target_") == "hybrida.Augmented":
        return node | {"method": _screened(node["method"], threshold)}
    threshold = check_positive("data.reject", threshold)
    return {"_target_": "hybrida.QualityControl", "method": node, "threshold": threshold}
