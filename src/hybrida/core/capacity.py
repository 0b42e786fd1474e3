"""How much the machine can hold, and the refusal of what it cannot."""

import functools
import math
import os
from pathlib import Path

import torch

from hybrida.core.errors import InputError


@functools.cache
def memory(device: torch.device | str = "cpu") -> float:
    """The bytes that `device` has in all. What is free changes, and would make a refusal fickle."""
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return 16e9  # Windows does not say
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:  # a container may be allowed less
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def check_device(device: str) -> None:
    """Refuse a `device` that torch cannot use on this machine."""
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"device={device} cannot be used here ({reason}). Use device=cpu."
        ) from None


def describe_bytes(count: float) -> str:
    """Such as "2.5 GB"."""
    power = min(max(int(math.log10(max(count, 1))) // 3, 1), 4)
    return f"{count / 1000**power:,.1f} {' kMGT'[power]}B"


def require_room(needed: float, what: str, remedy: str, device: torch.device | str = "cpu") -> None:
    """Refuse `what`, if the bytes `needed` are more than `device` has."""
    if needed > memory(device):
        raise InputError(
            f"{what} would take about {describe_bytes(needed)}, and this machine has "
            f"{describe_bytes(memory(device))}. {remedy}"
        )
