"""The memory that a method needs, so that a job which cannot fit is refused before it starts."""

from typing import NamedTuple

from torch import Tensor, nn

from hybrida.core.capacity import require_room
from hybrida.methods.ensemble import ETKF, EnKS, EnsembleFilter
from hybrida.methods.kalman import KalmanFilter, KalmanSmoother, OptimalInterpolation
from hybrida.methods.windowed import Windowed


class Footprint(NamedTuple):
    """For one problem, the numbers that an analysis is `working` on, and those kept `per_row`.

    Both count the largest arrays only, so they err on the low side. `remedy` names what is smaller.
    """

    working: int
    per_row: int
    remedy: str


def footprint(method: nn.Module, n: int, m: int, rows: int) -> Footprint:
    """What `method` holds for `n` variables, `m` observations a row, and a record of `rows`."""
    working, per_row, together = 0, 4 * n + 2 * m, 1
    remedy = "Take fewer members or a shorter window or lag, or coarsen the grid."
    local = "Use the LETKF (method=letkf), whose memory is linear in the state's size."
    for part in method.modules():  # a wrapper comes before what it wraps
        if isinstance(part, Windowed):
            together = min(part.window, rows)
        elif isinstance(part, EnKS):
            together = rows if part.lag is None else min(part.lag + 1, rows)
        size = getattr(part, "members", None) or getattr(part, "rank", None) or 1
        size = size if isinstance(size, int) else 1
        working = max(working, 3 * together * size * n + 2 * size * m)
        per_row += size * n * bool(getattr(part, "keep_ensemble", False))
        if isinstance(part, KalmanFilter):
            working, remedy = 6 * n * n + 3 * n * m + 2 * m * m, local
            per_row += 10 * n * n * isinstance(part, KalmanSmoother)
        elif isinstance(part, OptimalInterpolation) or _tapers(part):
            working, remedy = working + 3 * n * m + 3 * m * m, local
    return Footprint(working, per_row, remedy)


def _tapers(part: nn.Module) -> bool:
    """Whether `part` localises by tapering whole covariances."""
    if not isinstance(part, EnsembleFilter) or isinstance(part, ETKF):
        return False
    return part.localization is not None and not part.local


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
