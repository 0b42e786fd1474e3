"""Adam in the eigenbasis of the gradients' covariance (Vyas et al., "SOAP", 2024)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_WIDEST = 256
"""Longer axes are not rotated: their eigenvectors would cost more than they save."""


class SOAP(torch.optim.Optimizer):
    """Adam, with each axis of each weight rotated so that its gradients are uncorrelated.

    A filter's likelihood is far stiffer along some combinations of weights than along others,
    which Adam's one scale for each weight cannot follow. A weight with few entries is treated as
    one axis, so that all its correlations count. The bases are renewed every `refresh` steps.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 3e-3,
        betas: tuple[float, float] = (0.9, 0.99),
        refresh: int = 10,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "refresh": refresh})

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    grad = weight.grad.flatten() if weight.numel() <= 64 else weight.grad
                    b1, b2 = group["betas"]
                    move = _direction(self.state[weight], grad, b1, b2, group["refresh"])
                    weight.sub_(move.view_as(weight), alpha=group["lr"])
        return loss


def _direction(state: dict[str, Any], grad: Tensor, b1: float, b2: float, refresh: int) -> Tensor:
    if not state:
        sizes = [size if 1 < size <= _WIDEST else 0 for size in grad.shape]
        state.update(count=0, mean=torch.zeros_like(grad), square=torch.zeros_like(grad))
        state["grams"] = [grad.new_zeros(size, size) for size in sizes]
        state["bases"] = [torch.eye(size).to(grad) for size in sizes]
    state["count"] = count = state["count"] + 1
    bases = state["bases"]
    state["mean"].lerp_(grad, 1 - b1)
    state["square"].lerp_(_along_axes(grad, bases).square(), 1 - b2)
    scale = (state["square"] / (1 - b2**count)).sqrt()
    rotated = _along_axes(state["mean"], bases) / (1 - b1**count)
    # The floor keeps rounding errors along unused directions from being blown up to full steps.
    move = _along_axes(rotated / (scale + 1e-5 * scale.max() + 1e-20), [q.mT for q in bases])
    for axis, gram in enumerate(state["grams"]):
        if len(gram):
            rows = grad.movedim(axis, 0).reshape(len(gram), -1)
            gram.lerp_(rows @ rows.mT, 1 - b2)
    if count % refresh == 0:
        state["bases"] = [torch.linalg.eigh(gram.double())[1].to(gram) for gram in state["grams"]]
        overlaps = [(old.mT @ new).square() for old, new in zip(bases, state["bases"], strict=True)]
        state["square"] = _along_axes(state["square"], overlaps)
    return move


def _along_axes(tensor: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each axis of `tensor` by its matrix; an empty matrix leaves the axis alone."""
    for matrix in matrices:
        tensor = tensor.movedim(0, -1)
        tensor = tensor @ matrix if len(matrix) else tensor
    return tensor
