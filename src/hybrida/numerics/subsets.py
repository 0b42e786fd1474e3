"""Choosing few columns of a regression, given only its Gram matrix."""

import torch
from torch import Tensor

_BEAM = 256
"""Enough to hold every subset of one size among ten columns."""


def refit(gram: Tensor, kept: Tensor) -> Tensor:
    """The maps (..., k, k) from any weights to the closest ones that use only `kept` (..., k).

    Closest means in the mean square of the fitted function, for columns whose mean products are
    `gram` (k, k). Where the kept columns are dependent, the shortest weights are taken.
    """
    block = gram * kept.unsqueeze(-1) * kept.unsqueeze(-2)
    return torch.linalg.pinv(block, hermitian=True) @ gram * kept.unsqueeze(-1)


def best_subset(gram: Tensor, weights: Tensor, allowed: Tensor, price: Tensor | float) -> Tensor:
    """The columns (k,), among those `allowed`, that stand in best for `weights` (k,).

    Minimises the mean square error after a refit, plus `price` for each column. Subsets grow by
    one column at a time, and the best 256 of each size are carried on: a greedy search would stay
    with the first look-alike of a true column. Exact up to ten columns; O(k^2) for each subset.
    """
    k = len(weights)
    single = torch.eye(k, dtype=torch.bool, device=gram.device)
    # The Gram matrix of the columns and the target, less what each subset explains of them.
    both = torch.cat([single.to(gram), weights[None]])
    left, subsets = (both @ gram @ both.mT)[None], torch.zeros_like(allowed)[None]
    best, lowest = subsets[0], left[0, -1, -1]
    for size in range(1, k + 1):
        new = left.diagonal(dim1=-2, dim2=-1)[:, :k]
        parent, column = (allowed & ~subsets & (new > 1e-12 * gram.diagonal())).nonzero().mT
        if price * size >= lowest or not len(parent):
            break
        errors = left[parent, -1, -1] - left[parent, column, -1].square() / new[parent, column]
        subsets, which = (subsets[parent] | single[column]).unique(dim=0, return_inverse=True)
        ways = torch.arange(len(which), device=which.device)
        way = which.new_zeros(len(subsets)).scatter_reduce(0, which, ways, "amax")
        order = errors[way].argsort()[:_BEAM]
        subsets, parent, column = subsets[order], parent[way[order]], column[way[order]]
        pivot = left[parent, column] / new[parent, column, None].sqrt()
        left = left[parent] - pivot.unsqueeze(-1) * pivot.unsqueeze(-2)
        if (cost := left[0, -1, -1] + price * size) < lowest:
            best, lowest = subsets[0], cost
    return best
