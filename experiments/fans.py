"""Fan charts: an ensemble of curves as its mean and two bands."""

from typing import Any

from matplotlib.axes import Axes
from torch import Tensor


def draw_fan(ax: Axes, times: Any, members: Tensor, label: str, colour: str = "C0") -> None:
    """Draw the mean of `members` (members, T), and the bands that hold 50% and 90% of them."""
    low, lower, upper, high = members.quantile(members.new_tensor([0.05, 0.25, 0.75, 0.95]), dim=0)
    for band in ((low, high), (lower, upper)):
        ax.fill_between(times, *band, color=colour, alpha=0.25, linewidth=0)
    ax.plot(times, members.mean(0), color=colour, label=f"{label}: mean, 50%, 90%")
