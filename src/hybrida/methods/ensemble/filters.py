"""Ensemble Kalman filters: one cycle, with the analysis step as the only difference."""

from typing import Any, Literal

from torch import Tensor

from hybrida.core.covariance import Diagonal
from hybrida.core.errors import InputError, check_positive
from hybrida.core.estimate import Belief
from hybrida.core.observation import Observation
from hybrida.methods.ensemble.analysis import (
    denkf_analysis,
    enkf_analysis,
    etkf_analysis,
    serial_analysis,
)
from hybrida.methods.ensemble.cycle import EnsembleFilter
from hybrida.methods.ensemble.domains import Domains
from hybrida.methods.ensemble.finite_size import enkfn_analysis, likeliest_inflation
from hybrida.methods.ensemble.inflation import Inflating
from hybrida.methods.ensemble.inversion import projected_analysis
from hybrida.methods.ensemble.local import letkf_analysis
from hybrida.methods.ensemble.localization import Localization
from hybrida.methods.ensemble.members import Analysis
from hybrida.methods.method import Run, Series


class EnKF(EnsembleFilter):
    """The stochastic ensemble Kalman filter, with perturbed observations."""

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        if self.inversion is not None:
            return _project(self, "enkf", run, ensemble, predicted, observation)
        tapers = self.localise(run, predicted, observation)
        unit = run.once("unit variance", lambda: Diagonal(1.0))
        draws = self.perturbations(unit, predicted, run.generator)
        return enkf_analysis(ensemble, predicted, observation, tapers, perturbations=draws)


class DEnKF(EnsembleFilter):
    """The deterministic EnKF. It overstates the analysis spread where the gain is large."""

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        if self.inversion is not None:
            return _project(self, "denkf", run, ensemble, predicted, observation)
        tapers = self.localise(run, predicted, observation)
        return denkf_analysis(ensemble, predicted, observation, tapers)


class ETKF(EnsembleFilter):
    """The ensemble transform Kalman filter, with the symmetric root. Localised, it is the LETKF."""

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        return 0, 0  # its localisation is always by domains

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        if self.inversion is not None:
            return _project(self, "etkf", run, ensemble, predicted, observation)
        domains = self.localise(run, predicted, observation, local=True)
        if isinstance(domains, Domains):
            return letkf_analysis(ensemble, predicted, observation, domains)
        return etkf_analysis(ensemble, predicted, observation, self.likelihood)


class LETKF(ETKF):
    """The local ETKF: one small analysis for each place, from the observations near it.

    Time and memory are linear in the number of variables. The likelihood is a true density for
    every taper: each observation is predicted by a local analysis of those before it in its row.
    Inflation and half-width can therefore be tuned by its gradient. Without a `localization` this
    is the global ETKF.
    """


class SerialEnKF(EnsembleFilter):
    """The serial square-root filter. A `localization` tapers the gain of each observation."""

    def check_options(self) -> None:
        if self.local or self.inversion is not None:
            raise InputError(
                "SerialEnKF inverts nothing and has no domains: localise it with a taper such as "
                "GaspariCohn, or use ETKF."
            )

    def finish(self, run: Run, series: Series, belief: Belief) -> Series:
        return series  # no observation is too sharp for it

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        tapers = self.localise(run, predicted, observation)
        assert not isinstance(tapers, Domains)
        return serial_analysis(ensemble, predicted, observation, tapers)


class EnKFN(EnsembleFilter):
    """The finite-size EnKF-N: an ETKF that infers, row by row, the inflation for sampling error.

    `certainty` above 1 trusts the ensemble's spread more, which suits nearly linear problems.
    With a `localization`, each local analysis infers a factor of its own.
    """

    def __init__(
        self,
        members: int,
        inflation: Inflating = 1.0,
        localization: Localization | None = None,
        *,
        certainty: float = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(members, inflation, localization, **options)
        self.certainty = check_positive("certainty", certainty)

    def matrices(self, n: int, m: int) -> tuple[int, int]:
        return 0, 0  # its localisation is always by domains

    def check_options(self) -> None:
        if self.inversion is not None:
            raise InputError(
                "EnKFN infers its factor from an exact analysis. To invert otherwise, use ETKF "
                "with inflation=InnovationInflation()."
            )

    def update(
        self, run: Run, ensemble: Tensor, predicted: Tensor, observation: Observation
    ) -> Analysis:
        def inflation(spread: Tensor, departure: Tensor) -> Tensor:
            return likeliest_inflation(spread, departure, self.certainty)[0]

        domains = self.localise(run, predicted, observation, local=True)
        if isinstance(domains, Domains):
            return letkf_analysis(ensemble, predicted, observation, domains, inflation)
        return enkfn_analysis(ensemble, predicted, observation, self.certainty)


SCHEMES: dict[str, type[EnsembleFilter]] = {
    "etkf": ETKF,
    "enkf": EnKF,
    "denkf": DEnKF,
    "serial": SerialEnKF,
    "enkfn": EnKFN,
    "own": EnsembleFilter,
}


def _project(
    method: EnsembleFilter,
    scheme: Literal["enkf", "denkf", "etkf"],
    run: Run,
    ensemble: Tensor,
    predicted: Tensor,
    observation: Observation,
) -> Analysis:
    inversion, noise = method.inversion, run.system.obs_noise.at(observation.time)
    assert inversion is not None
    needed = scheme == "enkf" or inversion.sampled
    draws = method.perturbations(noise, predicted, run.generator) if needed else None
    return projected_analysis(ensemble, predicted, observation, noise, inversion, scheme, draws)
