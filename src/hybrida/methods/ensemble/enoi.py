"""Ensemble optimal interpolation."""

from typing import Any

from torch import Tensor

from hybrida.core.errors import InputError, check_count
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive, as_tensor, hold
from hybrida.methods.ensemble.analysis import increments
from hybrida.methods.ensemble.cycle import EnsembleFilter
from hybrida.methods.ensemble.localization import Localization
from hybrida.methods.ensemble.members import anomalies
from hybrida.methods.filter import Filter
from hybrida.methods.method import Run, Series


class EnOI(Filter):
    """One model run, corrected with the covariance of a fixed ensemble times `scale`.

    The update of the state costs O(n members). The covariance never learns from the
    observations, so no analysis variance is given.

    Args:
        members: The fixed states (members, n); or how many to take from the model's climate, by
            running that many draws from the prior freely for `spin_up` rows.
        scale: Multiplies their covariance, which is usually far above that of the forecast error.
        localization, local, tile: As for `EnsembleFilter`.
    """

    states: Tensor | None

    def __init__(
        self,
        members: Any,
        scale: Tensor | float = 1.0,
        localization: Localization | None = None,
        *,
        spin_up: int = 200,
        local: bool = False,
        tile: float | None = None,
    ) -> None:
        super().__init__()
        states = as_tensor(members, "members")
        if states.ndim == 0:
            self.states = None
        elif states.ndim == 2 and states.isfinite().all():
            hold(self, "states", states)
            members = len(states)
        else:
            raise InputError(f"members must be a count or finite states (members, n): {members}.")
        self.climate = EnsembleFilter(members, localization=localization, local=local, tile=tile)
        self.scale = Positive("scale", scale)
        self.spin_up = check_count("spin_up", spin_up, 0)

    @property
    def localization(self) -> Localization | None:
        """The localisation of the analysis."""
        return self.climate.localization

    def start(self, run: Run) -> Belief:
        if self.states is None:
            belief = self.climate.start(run)
            for time in range(self.spin_up):
                time = time if run.system.timeline is None else run.start  # held, as a climate is
                belief = self.climate.forecast(run, belief, time)
            return {"mean": run.prior_mean, "climate": belief["ensemble"]}
        if self.states.shape[-1] != run.system.n:
            raise InputError(
                f"members have {self.states.shape[-1]} variables, the state {run.system.n}."
            )
        return {"mean": run.prior_mean}

    def forecast(self, run: Run, belief: Belief, time: int) -> Belief:
        return belief | {"mean": run.system.step(belief["mean"], time)}

    def analyse(self, run: Run, belief: Belief, observation: Observation) -> tuple[Belief, Series]:
        mean = belief["mean"]
        states = belief["climate"] if self.states is None else self.states.to(mean)
        ensemble = mean.unsqueeze(-2) + self.scale().to(mean).sqrt() * anomalies(states)
        predicted = run.system.measure(ensemble, observation.time)
        centre = run.system.measure(mean, observation.time)
        increment, log_likelihood = increments(
            ensemble,
            predicted,
            observation,
            observation.departures(centre.unsqueeze(-2)),
            self.climate.localise(run, predicted, observation),
        )
        assert log_likelihood is not None
        fit = {
            "predicted_mean": centre,
            "predicted_var": predicted.var(-2),
            "log_likelihoods": log_likelihood,
        }
        return belief | {"mean": mean + increment.squeeze(-2)}, fit

    def report(self, belief: Belief) -> Series:
        return {"mean": belief["mean"]}
