"""The time and memory of one update of 100,000 parameters by 10,000 data, with 100 members.

python -m experiments.inverse_scale [ROW ...]
"""

import sys
import time

import torch

import hybrida as hd
from experiments.measuring import in_fresh_process, peak_gigabytes
from experiments.reporting import print_table

N, M, MEMBERS = 100_000, 10_000, 100
ROWS = {
    "esmda-float32": (hd.ESMDA(1), torch.float32),
    "esmda-square-root": (hd.ESMDA(1, square_root=True), torch.float64),
    "enrml": (hd.EnRML(1), torch.float64),
    "esmda-local": (hd.ESMDA(1, hd.GaspariCohn(50.0)), torch.float64),
}


def measure(name: str) -> list[str]:
    """The CPU seconds of one call, and how far it raised the peak memory of a fresh process."""
    (method, dtype), generator = ROWS[name], torch.Generator().manual_seed(0)
    prior = torch.randn(MEMBERS, N, generator=generator, dtype=dtype)
    y = torch.randn(M, generator=generator, dtype=dtype)
    forward, line = hd.Selection(range(0, N, N // M)), hd.Points(torch.arange(N))
    before, began = peak_gigabytes(), time.process_time()
    method.solve(forward, prior, y, 1.0, geometry=line, generator=generator)
    seconds, megabytes = time.process_time() - began, 1e3 * (peak_gigabytes() - before)
    return [name, f"{seconds:.2f}", f"{megabytes:.0f}", f"{prior.nbytes / 1e6:.0f}"]


def main() -> None:
    header = ["Method", "Seconds", "Added peak memory, MB", "The ensemble, MB"]
    print_table(header, (in_fresh_process(measure, name) for name in sys.argv[1:] or ROWS))


if __name__ == "__main__":
    main()
