"""A learned observation operator, for a state that is smaller than what is observed."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.surrogates.dense import perceptron


class Decoder(nn.Module):
    """Maps a latent state (..., n) of unit spread to observations (..., m) in the data's units.

    It is affine, plus a perceptron with layers of widths `hidden` if any are given. `fit` first
    calls `start_from`, unless that has been done.
    """

    offset: Tensor
    scale: Tensor
    started: Tensor

    def __init__(self, n: int, m: int, hidden: Sequence[int] = ()) -> None:
        super().__init__()
        self.linear = nn.Linear(check_count("n", n), check_count("m", m))
        self.layers = perceptron(n, hidden, m) if hidden else None
        self.register_buffer("offset", torch.zeros(m))
        self.register_buffer("scale", torch.ones(m))
        self.register_buffer("started", torch.tensor(False))

    def forward(self, x: Tensor) -> Tensor:
        z = x.to(self.linear.weight.dtype)
        standard = self.linear(z) if self.layers is None else self.linear(z) + self.layers(z)
        return torch.addcmul(self.offset, standard, self.scale).to(x)

    @torch.no_grad()
    def start_from(self, y: Tensor) -> None:
        """Take the units and the n leading principal patterns of the gappy rows `y` (T, m).

        Latent variables beyond the patterns start unobserved. Costs one SVD of `y`.
        """
        m, n = self.linear.weight.shape
        if y.ndim != 2 or y.shape[-1] != m:
            raise InputError(f"This Decoder starts from rows (T, {m}), not {tuple(y.shape)}.")
        y = y.double()
        offset = y.nanmean(0).nan_to_num()
        scale = (y - offset).square().nanmean(0).sqrt()
        scale = torch.where(scale > 0, scale, 1)
        standard = (y - offset) / scale
        filled, rank = standard.nan_to_num(), min(n, *y.shape)
        patterns = torch.linalg.svd(filled, full_matrices=False)[2][:rank].mT
        for _ in range(20):  # subspace iteration, with the gaps refilled from the patterns
            filled = torch.where(y.isnan(), filled @ patterns @ patterns.mT, standard)
            patterns = torch.linalg.qr(filled.mT @ (filled @ patterns))[0]
        self.linear.weight.zero_()
        self.linear.weight[:, :rank] = patterns * (filled @ patterns).square().mean(0).sqrt()
        self.linear.bias.zero_()
        self.offset.copy_(offset)
        self.scale.copy_(scale)
        self.started.fill_(True)
