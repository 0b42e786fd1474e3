"""How far a piece of code raises the memory of its process. Linux only."""

import re
from pathlib import Path


class Peak:
    """After `with Peak() as peak`, `peak.megabytes` is the most that the block added."""

    megabytes: float

    def __enter__(self) -> "Peak":
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        self._before = _status("VmRSS")
        return self

    def __exit__(self, *error: object) -> None:
        self.megabytes = _status("VmHWM") - self._before


def _status(key: str) -> float:
    match = re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6
