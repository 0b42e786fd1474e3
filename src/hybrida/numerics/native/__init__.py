"""Loops over rows as generated C, for steps so small that calling torch costs more than the sums.

`tape` records one step as torch runs it. `lowering` expands the record into the graph of `scalars`,
with `operators` and `algebra`. `source` writes that as C, `cache` compiles it, and `program` makes
it a differentiable torch function. `loop` is the face of it all.
"""

from hybrida.numerics.native.loop import FEWEST_ROWS, Loop, check_possible, layout
from hybrida.numerics.native.tape import CannotCompile, Unsuited

__all__ = ["FEWEST_ROWS", "CannotCompile", "Loop", "Unsuited", "check_possible", "layout"]
