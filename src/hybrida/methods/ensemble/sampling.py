"""Drawing an ensemble that represents its covariance better than independent draws do."""

from dataclasses import dataclass

from torch import Tensor

from hybrida.core.covariance import Covariance
from hybrida.core.errors import InputError, check_choice, check_count
from hybrida.methods.ensemble.members import anomalies, deviation, random_frame
from hybrida.numerics.matrices import inverse_root, symmetric_root
from hybrida.numerics.random import Randomness, normal
from hybrida.numerics.subspaces import leading_vectors


@dataclass(frozen=True)
class Sampling:
    """How the members of an ensemble are drawn from N(0, C).

    Args:
        exact: What the sample is corrected to get right: "nothing", the "mean", also each
            "variance", or the whole "covariance", which needs more members than C has rank.
        oversample: Evensen's improved sampling. Draw this many times the members, and mix the
            members from the leading directions of that larger sample.
    """

    exact: str = "mean"
    oversample: int = 1

    def __post_init__(self) -> None:
        check_choice("exact", self.exact, ("nothing", "mean", "variance", "covariance"))
        check_count("oversample", self.oversample)

    def __call__(self, cov: Covariance, like: Tensor, generator: Randomness = None) -> Tensor:
        """Draws in the shape of `like` (..., members, n)."""
        *batch, members, n = like.shape
        if self.exact == "covariance":
            if members <= cov.rank(n):
                raise InputError(
                    f"An exact covariance of rank {cov.rank(n)} needs more than {members} members."
                    ' Use more, or exact="variance".'
                )
            frame = random_frame(members, cov.rank(n), like, generator)
            return cov.colour(frame * (members - 1) ** 0.5)
        if self.oversample == 1:
            draws = cov.sample(like, generator)
        else:
            large = like[..., :1, :].expand(*batch, members * self.oversample, n)
            draws = _condense(anomalies(cov.sample(large, generator)), members, generator)
        if self.exact == "nothing":
            return draws
        draws = anomalies(draws)
        if self.exact == "mean":
            return draws
        var = cov.diagonal(like)
        return draws * (var.masked_fill(var == 0, 1).sqrt() / deviation(draws))


def _condense(sample: Tensor, members: int, generator: Randomness) -> Tensor:
    """`members` anomalies with the leading part of the covariance of `sample` (..., size, n)."""
    size, n = sample.shape[-2:]
    kept = min(members - 1, n)
    if n <= size:
        gram = (sample.mT @ sample).double()
        basis = leading_vectors(gram, kept)
        rows = symmetric_root(basis.mT @ gram @ basis) @ basis.mT
    else:
        basis = leading_vectors((sample @ sample.mT).double(), kept)
        rows = basis.mT.to(sample.dtype) @ sample
    # A uniform frame, drawn through the basis so that the eigenvectors' signs and order cancel.
    frame = anomalies(normal((*sample.shape[:-2], members, basis.shape[-2]), sample, generator))
    frame = frame.double() @ basis
    frame = frame @ inverse_root(frame.mT @ frame)[0] * ((members - 1) / (size - 1)) ** 0.5
    return (frame.to(rows.dtype) @ rows).to(sample.dtype)
