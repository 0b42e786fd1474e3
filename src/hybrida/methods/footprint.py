"""The memory that a method needs, so that a job which cannot fit is refused before it starts."""

from typing import NamedTuple

from torch import Tensor, nn

from hybrida.core.capacity import require_room


class Footprint(NamedTuple):
    """For one problem, the numbers that an analysis is `working` on, and those kept `per_row`.

    Both count the largest arrays only, so they err on the low side. `remedy` names what is smaller.
    """

    working: int
    per_row: int
    remedy: str


def footprint(method: nn.Module, n: int, m: int, rows: int) -> Footprint:
    """What `method` holds for `n` variables, `m` observations a row, and a record of `rows`.

    Each of its parts may have `rows_held`, the rows that it analyses together (None for all), and
    `matrices(n, m)`, the numbers in its dense matrices: those worked on, and those kept per row.
    """
    working, per_row, together = 0, 4 * n + 2 * m, 1
    remedy = "Take fewer members or a shorter window or lag, or coarsen the grid."
    for part in method.modules():  # a wrapper comes before what it wraps
        together = min(getattr(part, "rows_held", together) or rows, rows)
        size = getattr(part, "members", None) or getattr(part, "rank", None) or 1
        size = size if isinstance(size, int) else 1
        count = getattr(part, "matrices", None)  # a covariance may hold a tensor of that name
        dense, kept = count(n, m) if callable(count) else (0, 0)
        working = max(working, 3 * together * size * n + 2 * size * m) + dense
        per_row += kept + size * n * bool(getattr(part, "keep_ensemble", False))
        if dense:
            remedy = "Use the LETKF (method=letkf), whose memory is linear in the state's size."
    return Footprint(working, per_row, remedy)


def check_fits(
    method: nn.Module,
    n: int,
    m: int,
    rows: int,
    like: Tensor,
    problems: int = 1,
    fewer: str = "Pass a few rows at a time, with state=estimate.state.",
) -> None:
    """Refuse a call on `rows` of each of `problems`, in the dtype and on the device of `like`.

    `fewer` is the advice if only the number of rows is at fault.
    """
    working, per_row, remedy = footprint(method, n, m, rows)
    what = f"{type(method).__name__} on {n:,} variables and {m:,} observations"
    size = problems * like.element_size()
    require_room(size * working, what, remedy, like.device)
    require_room(size * (working + rows * per_row), f"{what} for {rows:,} rows", fewer, like.device)
