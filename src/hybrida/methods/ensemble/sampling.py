"""Drawing an ensemble that represents its covariance better than independent draws do."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybrida.core.covariance import Covariance
from hybrida.core.errors import InputError, check_choice, check_count
from hybrida.methods.ensemble.members import anomalies, deviation, random_frame
from hybrida.numerics.factors import leading_vectors
from hybrida.numerics.matrices import inverse_root, symmetric_root
from hybrida.numerics.random import Randomness, normal


@dataclass(frozen=True)
class Sampling:
    """How the members of an ensemble are drawn from N(0, C).

    Args:
        exact: What the sample is corrected to get right: "nothing", the "mean", also each
            "variance", or the whole "covariance", which needs more members than C has rank.
        oversample: Evensen's improved sampling. Draw this many times the members, and mix the
            members from the leading directions of that larger sample.
        fixed_subspace: With fewer variables than members, put every draw in the same few
            combinations of members. Perturbed observations then stay out of the others, which
            slows the loss of rank; but the draws of different rows are no longer independent.
    """

    exact: str = "mean"
    oversample: int = 1
    fixed_subspace: bool = False

    def __post_init__(self) -> None:
        check_choice("exact", self.exact, ("nothing", "mean", "variance", "covariance"))
        check_count("oversample", self.oversample)
        if self.exact == "covariance" and (self.oversample > 1 or self.fixed_subspace):
            raise InputError('exact="covariance" is complete: leave out the other options.')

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
        if self.oversample == 1 and not self.fixed_subspace:
            draws = cov.sample(like, generator)
        else:
            large = like[..., :1, :].expand(*batch, members * self.oversample, n)
            draws = self._condense(anomalies(cov.sample(large, generator)), members, generator)
        if self.exact == "nothing":
            return draws
        draws = anomalies(draws)
        if self.exact == "mean":
            return draws
        var = cov.diagonal(like)
        return draws * (var.masked_fill(var == 0, 1).sqrt() / deviation(draws))

    def _condense(self, sample: Tensor, members: int, generator: Randomness) -> Tensor:
        """`members` anomalies with the leading covariance of `sample` (..., size, n)."""
        *batch, size, n = sample.shape
        kept = min(members - 1, n)
        if n <= size:
            gram = (sample.mT @ sample).double()
            basis = leading_vectors(gram, kept)
            rows = symmetric_root(basis.mT @ gram @ basis) @ basis.mT
        else:
            basis = leading_vectors((sample @ sample.mT).double(), kept)
            rows = basis.mT.to(sample.dtype) @ sample
        # A random frame, drawn through the basis so that the eigenvectors' signs and order cancel.
        count = kept if self.fixed_subspace else members
        frame = normal((*batch, count, basis.shape[-2]), sample, generator).double() @ basis
        frame = _cosines(members, kept, frame) @ frame if self.fixed_subspace else anomalies(frame)
        frame = frame @ inverse_root(frame.mT @ frame)[0] * ((members - 1) / (size - 1)) ** 0.5
        return (frame.to(rows.dtype) @ rows).to(sample.dtype)


def _cosines(members: int, count: int, like: Tensor) -> Tensor:
    """Orthogonal columns (members, count) that sum to zero and single out no member."""
    index = torch.arange(members, dtype=like.dtype, device=like.device)
    return torch.outer(index + 0.5, index[1 : count + 1] * (torch.pi / members)).cos()
