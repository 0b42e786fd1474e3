"""Random draws from torch's global stream, one generator, or one generator per problem."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Request = tuple[Callable[..., Tensor], tuple[int, ...], torch.dtype, torch.device]


class Recorder:
    """Draws from `generator`, and lists the `requests`, so that they can be drawn ahead."""

    def __init__(self, generator: "Randomness") -> None:
        self.generator = generator
        self.requests: list[Request] = []
        self.draws: list[Tensor] = []

    def repeat(self) -> list[Tensor]:
        """New draws for the same requests."""
        return [_draw(*request, self.generator) for request in self.requests]

    def repeat_for(self, rows: int, axis: int) -> list[Tensor]:
        """The draws of so many repeats, stacked along `axis`."""
        repeats = (self.repeat() for _ in range(rows if self.requests else 0))
        return [torch.stack(draws, axis) for draws in zip(*repeats, strict=True)]


class Drawn:
    """Hands out `draws` in order. A compiled function can take these, but not a generator."""

    def __init__(self, draws: Sequence[Tensor]) -> None:
        self.draws = list(draws)


Randomness = torch.Generator | Sequence[torch.Generator] | Recorder | Drawn | None
"""A sequence holds one generator for each entry of the first batch axis. Each entry then gets
the numbers that it would get when run alone."""


def seeded(*keys: int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator whose stream is independent of that for any other `keys`."""
    seed = np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))


def normal(shape: Sequence[int], like: Tensor, generator: Randomness = None) -> Tensor:
    """Standard normal draws with the dtype and device of `like`."""
    return _draw(torch.randn, tuple(shape), like.dtype, like.device, generator)


def uniform(shape: Sequence[int], like: Tensor, generator: Randomness = None) -> Tensor:
    """Uniform draws on [0, 1) with the dtype and device of `like`."""
    return _draw(torch.rand, tuple(shape), like.dtype, like.device, generator)


def _draw(
    sampler: Callable[..., Tensor],
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    generator: Randomness,
) -> Tensor:
    if isinstance(generator, Drawn):
        return generator.draws.pop(0)
    if isinstance(generator, Recorder):
        generator.requests.append((sampler, shape, dtype, device))
        generator.draws.append(_draw(sampler, shape, dtype, device, generator.generator))
        return generator.draws[-1]
    if generator is None:
        return sampler(shape, dtype=dtype, device=device)
    if isinstance(generator, torch.Generator):
        return sampler(shape, generator=generator, dtype=dtype, device=generator.device).to(device)
    if not isinstance(generator, Sequence):
        raise ValueError(
            f"generator must be like torch.Generator().manual_seed(0), not {generator!r}."
        )
    if len(generator) != shape[0]:
        raise ValueError(
            f"Got {len(generator)} generators for a first batch axis of {shape[0]}. "
            "Give one generator, or one for each entry."
        )
    return torch.stack([_draw(sampler, shape[1:], dtype, device, each) for each in generator])


def save_streams(device: torch.device) -> dict[str, Any]:
    """The state of numpy's stream, and of torch's on the CPU and on `device`."""
    kind, key, *rest = np.random.get_state()
    streams = {"torch": torch.get_rng_state(), "numpy": (kind, list(map(int, key)), *rest)}
    return streams | ({"cuda": torch.cuda.get_rng_state(device)} if device.type == "cuda" else {})


def restore_streams(streams: dict[str, Any], device: torch.device) -> None:
    """Put the streams back to where `save_streams` found them."""
    torch.set_rng_state(streams["torch"])
    np.random.set_state(streams["numpy"])
    if device.type == "cuda" and "cuda" in streams:
        torch.cuda.set_rng_state(streams["cuda"], device)
