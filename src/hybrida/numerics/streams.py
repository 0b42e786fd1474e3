"""The global random streams, from which a user's own model may draw, as values to checkpoint."""

from typing import Any

import numpy as np
import torch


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
