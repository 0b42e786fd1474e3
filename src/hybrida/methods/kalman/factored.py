"""The Kalman analysis of a covariance that is held as a factor."""

from typing import NamedTuple

from torch import Tensor

from hybrida.core.observation import Observation
from hybrida.numerics.gram import IdentityPlusGram


class FactoredAnalysis(NamedTuple):
    """The posterior `mean` (..., n) and `modes` (..., k, n), and the `log_likelihood` (...)."""

    mean: Tensor
    modes: Tensor
    log_likelihood: Tensor


def factored_analysis(
    mean: Tensor, modes: Tensor, predicted: Tensor, responses: Tensor, observation: Observation
) -> FactoredAnalysis:
    """Condition x = `mean` + u `modes` on a row whose exact value is `predicted` + u `responses`.

    u (..., k) is standard normal; `modes` is (..., k, n) and `responses` (..., k, m). The posterior
    covariance is modes^T modes, and so cannot fail to be positive. Linear in n and in m.
    """
    seen = observation.whiten(responses).double()
    departure = observation.departures(predicted.unsqueeze(-2)).double()
    precision = IdentityPlusGram.of(seen)
    pull = precision.inverse_root(departure @ seen.mT)
    posterior = precision.inverse_root(modes.mT.double()).mT
    unexplained = departure.square().sum((-2, -1)) - pull.square().sum((-2, -1))
    return FactoredAnalysis(
        mean + (pull @ posterior).squeeze(-2).to(mean.dtype),
        posterior.to(mean.dtype),
        observation.log_density(unexplained, precision.log_det),
    )
