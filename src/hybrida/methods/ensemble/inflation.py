"""Inflation: giving back the spread that sampling error and model error take from an ensemble."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import as_covariance
from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.core.parameters import Positive
from hybrida.methods.ensemble.members import anomalies, deviation, inflate
from hybrida.methods.method import Run
from hybrida.numerics.random import normal

Measure = Callable[[Tensor], Tensor]


class Inflation(nn.Module):
    """A way to widen an ensemble. A subclass overrides the hooks that it needs.

    No hook may change a problem in which nothing was observed. `belief["ensemble"]` is
    (..., members, c n): one state, or the c states of a smoother's window side by side.
    """

    def before(
        self, run: Run, belief: Belief, observation: Observation, measure: Measure
    ) -> Belief:
        """The belief that goes into the analysis. A key `inflation` (...) is reported."""
        return belief

    def probe(self, run: Run, ensemble: Tensor) -> Tensor | None:
        """Extra columns (..., members, k n) for the analysis to update."""
        return None

    def after(self, belief: Belief, prior: Tensor, probe: Tensor | None) -> Belief:
        """The belief that comes out, given the ensemble that went in and the updated probe."""
        return belief


class MultiplicativeInflation(Inflation):
    """Multiply the forecast's spread by `factor`, which is what a plain number means."""

    def __init__(self, factor: Tensor | float, learn: bool = False) -> None:
        super().__init__()
        self.factor = Positive("inflation", factor, learn)

    def forward(self) -> Tensor:
        return self.factor()

    def before(
        self, run: Run, belief: Belief, observation: Observation, measure: Measure
    ) -> Belief:
        ensemble = belief["ensemble"]
        factor = observation.where_any(self.factor.forward().type_as(ensemble), 1)
        return {**belief, "ensemble": inflate(ensemble, factor)}


class AdditiveInflation(Inflation):
    """Add centred draws from `cov`, any covariance, to the forecast. They open new directions."""

    def __init__(self, cov: Any) -> None:
        super().__init__()
        self.cov = as_covariance(cov, "The inflation's cov")

    def before(
        self, run: Run, belief: Belief, observation: Observation, measure: Measure
    ) -> Belief:
        ensemble, n = belief["ensemble"], run.system.n
        if self.cov.size not in (None, n):
            raise InputError(f"The inflation's cov has size {self.cov.size}, the state {n}.")
        draws = self.cov.at(observation.time).sample(ensemble.unflatten(-1, (-1, n)), run.generator)
        noise = observation.where_any(anomalies(draws.flatten(-2)), 0)
        return {**belief, "ensemble": ensemble + noise}


class RelaxationInflation(Inflation):
    """Relaxation to prior spread: give each variable back `weight` of the spread that it lost."""

    def __init__(self, weight: Tensor | float, learn: bool = False) -> None:
        super().__init__()
        self.weight = Positive("weight", weight, learn, zero=True)

    def after(self, belief: Belief, prior: Tensor, probe: Tensor | None) -> Belief:
        ensemble = belief["ensemble"]
        lost = deviation(prior) / deviation(ensemble) - 1
        return {**belief, "ensemble": inflate(ensemble, 1 + self.weight().to(ensemble) * lost)}


class SpuriousInflation(Inflation):
    """Evensen's adaptive scheme: undo the shrinkage that the analysis causes in pure noise.

    At least `probes` columns of unit noise go through each analysis. They are unrelated to the
    observations, so what they lose is due to spurious correlations alone. The factor is reported
    as `Estimate.extras["inflation"]`.
    """

    def __init__(self, probes: int = 100) -> None:
        super().__init__()
        self.probes = check_count("probes", probes)

    def probe(self, run: Run, ensemble: Tensor) -> Tensor:
        columns = -(-self.probes // run.system.n) * run.system.n
        noise = anomalies(normal((*ensemble.shape[:-1], columns), ensemble, run.generator))
        return noise / deviation(noise)

    def after(self, belief: Belief, prior: Tensor, probe: Tensor | None) -> Belief:
        assert probe is not None
        factor = 1 / deviation(probe).mean(-1, keepdim=True)
        widened = inflate(belief["ensemble"], factor)
        return {**belief, "ensemble": widened, "inflation": factor[..., 0, 0]}


class InnovationInflation(Inflation):
    """Adapt the factor until the innovations are as large as the ensemble expects.

    After whitening, a row's squared innovation should be m + factor^2 times the predicted
    variances' sum. A scalar Kalman filter tracks factor^2 from this, in the manner of Miyoshi,
    and is updated after the factor is used, so that the likelihood stays a true prediction. The
    factor is reported as `Estimate.extras["inflation"]`.

    Args:
        start: The first factor.
        rate: The standard deviation that the tracker assumes of factor^2. Larger adapts faster.
        least: The smallest factor allowed.
    """

    def __init__(
        self, start: Tensor | float = 1.02, rate: float = 0.04, least: float = 1.0
    ) -> None:
        super().__init__()
        self.start = Positive("start", start)
        self.rate = check_positive("rate", rate)
        self.least = check_positive("least", least)

    def before(
        self, run: Run, belief: Belief, observation: Observation, measure: Measure
    ) -> Belief:
        ensemble = belief["ensemble"]
        first = self.start().to(ensemble).square().expand(ensemble.shape[:-2])
        squared = belief.get("next_inflation", first)
        departures = observation.departures(measure(ensemble))
        count = observation.present.sum(-1)
        spread = anomalies(departures).square().sum((-2, -1)) / (ensemble.shape[-2] - 1)
        expected = count + squared * spread
        noise = 2 * expected.square() / count.clamp_min(1) + (count == 0)
        gain = self.rate**2 * spread / ((self.rate * spread).square() + noise)
        following = squared + gain * (departures.mean(-2).square().sum(-1) - expected)
        factor = torch.where(observation.any, squared.sqrt(), 1)
        return {
            **belief,
            "ensemble": inflate(ensemble, factor[..., None, None]),
            "inflation": factor,
            "next_inflation": following.clamp_min(self.least**2),
        }


class _Combined(Inflation):
    """Several kinds, each applied in turn."""

    def __init__(self, parts: list[Inflation]) -> None:
        super().__init__()
        if sum(isinstance(part, SpuriousInflation | InnovationInflation) for part in parts) > 1:
            raise InputError("Two adaptive inflations would correct the same loss: keep one.")
        self.parts = parts
        self.terms = nn.ModuleList(parts)

    def before(
        self, run: Run, belief: Belief, observation: Observation, measure: Measure
    ) -> Belief:
        for part in self.parts:
            belief = part.before(run, belief, observation, measure)
        return belief

    def probe(self, run: Run, ensemble: Tensor) -> Tensor | None:
        probes = (part.probe(run, ensemble) for part in self.parts)
        return next((probe for probe in probes if probe is not None), None)

    def after(self, belief: Belief, prior: Tensor, probe: Tensor | None) -> Belief:
        for part in self.parts:
            belief = part.after(belief, prior, probe)
        return belief


Inflating = Tensor | float | Inflation | Sequence[Any]


def as_inflation(value: Inflating) -> Inflation:
    """A factor, an `Inflation` or a list of these, as one `Inflation`."""
    if isinstance(value, Inflation):
        return value
    if not isinstance(value, Sequence):
        return MultiplicativeInflation(value)
    if not any(isinstance(part, Inflation) for part in value):
        raise InputError(f"inflation must be one factor or hold an Inflation, not {value!r}.")
    return _Combined([as_inflation(part) for part in value])
