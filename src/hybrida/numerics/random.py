"""Random draws from torch's global stream, one generator, or one generator per problem."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

Randomness = torch.Generator | Sequence[torch.Generator] | None
"""A sequence holds one generator for each entry of the first batch axis. Each entry then gets
the numbers that it would get when run alone."""


def seeded(*keys: int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator whose stream is independent of that for any other `keys`."""
    seed = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))


def normal(shape: Sequence[int], like: Tensor, generator: Randomness = None) -> Tensor:
    """Standard normal draws with the dtype and device of `like`."""
    return _draw(torch.randn, tuple(shape), like, generator)


def uniform(shape: Sequence[int], like: Tensor, generator: Randomness = None) -> Tensor:
    """Uniform draws on [0, 1) with the dtype and device of `like`."""
    return _draw(torch.rand, tuple(shape), like, generator)


def _draw(
    sampler: Callable[..., Tensor], shape: tuple[int, ...], like: Tensor, generator: Randomness
) -> Tensor:
    if generator is None:
        return sampler(shape, dtype=like.dtype, device=like.device)
    if isinstance(generator, torch.Generator):
        draws = sampler(shape, generator=generator, dtype=like.dtype, device=generator.device)
        return draws.to(like.device)
    if len(generator) != shape[0]:
        raise ValueError(
            f"Got {len(generator)} generators for a first batch axis of {shape[0]}. "
            "Give one generator, or one for each entry."
        )
    return torch.stack([_draw(sampler, shape[1:], like, each) for each in generator])
