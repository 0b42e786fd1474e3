"""Splicing two local minima of a cost whose controls form a chain.

Along a chain the cost is a sum of local terms, so a search may have found the right valley in one
stretch and missed it in another. Two searches seldom miss in the same places.
"""

import torch
from torch import Tensor

from hybrida.numerics.cost import Cost

_CUTS = 64


def crossover(cost: Cost, a: Tensor, b: Tensor) -> Tensor:
    """`a` (..., p), with those stretches of `b` (..., p) that lower its cost."""
    cuts = _cuts(cost, a, b)
    after = torch.arange(a.shape[-1], device=a.device) >= cuts.unsqueeze(-1)
    a, b = a.unsqueeze(-2), b.unsqueeze(-2)
    # Taking b from one cut to a later one changes the cost by `enter` at the first plus `leave`
    # at the second, so the best choice of stretches is a shortest path through two states.
    enter = (cost(torch.where(after, b, a)) - cost(a)).nan_to_num(torch.inf)
    leave = (cost(torch.where(after, a, b)) - cost(b)).nan_to_num(torch.inf)
    on_a, on_b = a, b
    gain_a = torch.zeros_like(enter[..., :1])
    gain_b = torch.full_like(gain_a, torch.inf)
    for later, entered, left in zip(
        after.split(1, -2), enter.split(1, -1), leave.split(1, -1), strict=True
    ):
        to_a, to_b = gain_b + left, gain_a + entered
        on_a, on_b = (
            torch.where((to_a < gain_a).unsqueeze(-1), torch.where(later, a, on_b), on_a),
            torch.where((to_b < gain_b).unsqueeze(-1), torch.where(later, b, on_a), on_b),
        )
        gain_a, gain_b = gain_a.fmin(to_a), gain_b.fmin(to_b)
    # Controls that act on the whole chain break that sum, so the result is checked.
    choices = torch.cat([a, b, on_a], dim=-2)
    best = cost(choices).nan_to_num(torch.inf).argmin(-1)
    return choices.take_along_dim(best[..., None, None], dim=-2).squeeze(-2)


def _cuts(cost: Cost, a: Tensor, b: Tensor) -> Tensor:
    """Positions (..., cuts) among the controls: both ends, and where `a` and `b` come closest."""
    size = a.shape[-1]
    ends = torch.tensor([0, size], device=a.device).expand(*a.shape[:-1], 2)
    if cost.chain is None:
        return ends
    links, width, _ = cost.chain
    head, span = size - links * width, -(-links // _CUTS)
    gaps = (a - b)[..., head:].unflatten(-1, (links, width)).norm(dim=-1).nan_to_num(torch.inf)
    gaps = torch.nn.functional.pad(gaps, (0, -links % span), value=torch.inf)
    closest = gaps.unflatten(-1, (-1, span)).argmin(-1) + torch.arange(0, links, span).to(ends)
    return torch.cat([ends[..., :1], head + width * closest, ends[..., 1:]], dim=-1)
