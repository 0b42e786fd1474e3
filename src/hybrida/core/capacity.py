"""How much the machine can hold, and the refusal of what it cannot."""

import functools
import math
import os
import re
from pathlib import Path

import torch

from hybrida.core.errors import InputError

_SURELY_FITS = 10**6


def memory(device: torch.device | str = "cpu") -> float:
    """The bytes that this process may use on `device`. What is free would make a refusal fickle."""
    if torch.device(device).type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return 16e9  # Windows does not say
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, _group_limit(), _process_limit())


@functools.cache
def _group_limit(root: Path = Path("/")) -> float:
    """The least that the control groups around this process allow: a container's, or a job's."""
    limits, mount = [math.inf], root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        group = Path(path.lstrip("/"))
        texts = [_text(mount / controllers / each / name) for each in (group, *group.parents)]
        limits += [int(text) for text in texts if text.isdigit()]
    return min(limits)


def _process_limit() -> float:
    """What `ulimit -v` and `ulimit -d` leave, after the libraries that count against them."""
    import resource  # which Windows lacks

    kinds = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    limits = {name: resource.getrlimit(kind)[0] for name, kind in kinds.items()}
    left = [v - _AT_START.get(k, 0) for k, v in limits.items() if v != resource.RLIM_INFINITY]
    return max(min(left, default=math.inf), 1)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


_AT_START = {
    name: 1024 * int(size)
    for name, size in re.findall(r"(Vm\w+):\s+(\d+) kB", _text(Path("/proc/self/status")))
}


def check_device(device: str) -> None:
    """Refuse a `device` that torch cannot use on this machine."""
    if str(device).startswith("mps"):
        raise InputError("device=mps has no float64, which the methods need. Use device=cpu.")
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
    if needed > _SURELY_FITS and needed > memory(device):
        raise InputError(
            f"{what} would take about {describe_bytes(needed)}, and this machine has "
            f"{describe_bytes(memory(device))} for this process. {remedy}"
        )
