"""Measuring time and memory, with a fresh process for each case so that none inherits a peak."""

import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch
from torch.utils.flop_counter import FlopCounterMode

T = TypeVar("T")


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """The result of `function(*arguments)`. Keep the calling process small: its size counts."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held, libraries included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def product_flops(work: Callable[[], object]) -> int:
    """The operations in the matrix products of `work`. Decompositions and solves do not count."""

    def in_place(added: tuple, left: tuple, right: tuple, **others: Any) -> int:
        return 2 * math.prod(left) * right[-1]

    more = {torch.ops.aten.baddbmm_: in_place, torch.ops.aten.addmm_: in_place}
    with FlopCounterMode(display=False, custom_mapping=more) as counter:
        work()
    return counter.get_total_flops()


def share_of_peak(flops: float, seconds: float) -> str:
    """That rate, over the best of five products of float64 matrices of size 1,500."""
    matrix, best = torch.rand(1500, 1500, dtype=torch.float64), math.inf
    for _ in range(5):
        began = time.process_time()
        matrix @ matrix
        best = min(best, time.process_time() - began)
    peak = 2 * 1500**3 / best
    return f"{flops / seconds / peak:.0%} of {peak / 1e9:.0f} GFLOP/s"
