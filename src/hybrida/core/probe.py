"""A trial of a user's model before the first row, for mistakes that would pass in silence.

Methods call a model on many states at once, and several times for one step. So it must treat its
leading axes as independent, and give the same answer each time. Some also rely on its derivative.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from hybrida.core.black_box import NO_GRADIENT
from hybrida.core.errors import InputError
from hybrida.core.operators import Identity, Selection
from hybrida.core.system import StateSpace
from hybrida.core.timeline import Row
from hybrida.numerics.derivatives import Linearisation
from hybrida.numerics.random import normal

_COUPLING = 1e-3
"""The share of a change that may reach other states, as it does through an adaptive step size."""

_passed: WeakKeyDictionary[Any, dict[object, int]] = WeakKeyDictionary()
"""For each model, how many calls it has served in each of its modes."""


class Needs(NamedTuple):
    """What a method asks of a system.

    Attributes:
        differentiated: The parts whose Jacobians it takes.
        repeatable: Whether two calls on one state must agree.
        without_members: The parts that it calls on states of the mean's own shape only.
    """

    differentiated: frozenset[str] = frozenset()
    repeatable: bool = True
    without_members: frozenset[str] = frozenset()


def probe(system: StateSpace, mean: Tensor, time: int, needs: Needs) -> None:
    """Refuse a `system` that does not meet a method's `needs`. `mean` is (..., n).

    Each part costs four calls on three states, and five more if it is differentiated. A network
    that starts at zero shows nothing yet, so the trial is repeated at a model's 4th, 16th, 64th
    call and so on.
    """
    if system.stochastic or mean.is_meta or torch._C._are_functorch_transforms_active():
        return
    parts = [("dynamics", system.dynamics_takes), ("observe", system.observe_takes)]
    for name, takes in parts:
        model = takes.source or getattr(system, name)
        if getattr(model, "is_costly", False) or type(model) in (Identity, Selection):
            continue
        try:
            counts = _passed.setdefault(model, {})
        except TypeError:  # it cannot be a key
            counts = {}
        mode = name, getattr(model, "training", None), takes.whole, needs, mean.ndim
        count = counts.get(mode, 0) + 1
        if math.log2(count) % 2 == 0:
            step = system.step if name == "dynamics" else system.measure
            _try(name, model, step, mean, _moving_row(system, time), needs)
        counts[mode] = count


def _moving_row(system: StateSpace, time: int) -> int:
    """Row `time`, given a gap if it has none, since no model is called for a step of no length."""
    row = system.row(time)
    if not isinstance(row, Row) or row.spacing is None or not row.spacing.gaps:
        return row
    gap = row.spacing.gaps[0]
    tensors = row.tensors | {"dt": torch.full_like(row.tensors["dt"], gap)}
    return Row(row, tensors, row.spacing._replace(longest=gap, padded=False))


@torch.no_grad()
def _try(
    name: str, model: Any, step: Callable[..., Tensor], mean: Tensor, time: int, needs: Needs
) -> None:
    # Near the mean, and of its sign, where the model is likely to be valid.
    draws = normal((2, *mean.shape[:-1], 3, mean.shape[-1]), mean, torch.Generator().manual_seed(0))
    centre = mean.unsqueeze(-2)
    x, other = centre + 0.01 * draws.abs() * centre.masked_fill(centre == 0, 1)
    states = [x, x, other.clone(), other.clone()]
    for kept, place in zip(states[2:], (0, -1), strict=True):
        kept.view(-1, x.shape[-1])[place] = x.reshape(-1, x.shape[-1])[place]
    with _restored(model, mean.device) as changed:
        try:
            first, again, *mixed = (step(each, time).flatten(0, -2) for each in states)
        except Exception as error:
            if name not in needs.without_members:
                _check_leading_axes(name, step, x, time, error)
            return  # the run itself will raise it, unless only these shapes were at fault
        cause = changed()
    rounding = 100 * torch.finfo(first.dtype).eps * first.nan_to_num().abs().amax()
    if ((again - first).abs() > rounding * (cause != "random")).any() or cause == "statistics":
        if needs.repeatable:
            raise InputError(f"{name} {_CAUSES[cause]}")
        return
    for result, moved, place in zip(mixed, states[2:], (0, -1), strict=True):
        change = (result - first).nan_to_num()
        size = change.abs().amax(0)
        if name == "dynamics":  # in a short step, most of the change is the state's own
            size = size.minimum((change - (moved - x).flatten(0, -2)).abs().amax(0))
        if (change[place].abs() > _COUPLING * size + rounding).any():
            raise InputError(
                f"{name} mixes the leading axes of its argument, which are separate states: the "
                "answer for one changed when the others did. Work on the last axis only, as in "
                "torch.roll(x, 1, dims=-1), x.mean(-1, keepdim=True) and x[..., 0]."
            )
    if name in needs.differentiated and not getattr(model, "is_linear", False):
        _check_derivative(name, lambda x: step(x, time), x, 0.1 * (other - x))


def _check_leading_axes(
    name: str, step: Callable[..., Tensor], x: Tensor, time: int, error: Exception
) -> None:
    """Refuse a model that raised `error` on the states `x`, but runs on fewer leading axes."""
    if isinstance(time, Row):
        time = time.map(lambda value: value.reshape(-1, value.shape[-1])[0])
    states = x.reshape(-1, x.shape[-1])
    for fewer in (states[0], states[:3]):
        try:
            step(fewer, time)
        except Exception:
            continue
        raise InputError(
            f"{name} takes a state of shape {tuple(fewer.shape)}, but fails on {tuple(x.shape)}, "
            "and methods give it many states at once, on leading axes. Write x[..., 0] for x[0], "
            "x @ A.T for A @ x, torch.where for if, and inputs.expand(*x.shape[:-1], -1) before a "
            f"torch.cat; or wrap a function of one state in torch.vmap or hd.BlackBox. ({error})"
        ) from error


def _check_derivative(name: str, function: Callable[..., Tensor], x: Tensor, step: Tensor) -> None:
    """Compare autograd's slope along `step` with finite differences, at the states `x`."""
    try:
        linear = Linearisation(function, x)
    except RuntimeError as error:
        if "numpy() on Tensor that requires grad" in str(error):
            raise InputError(NO_GRADIENT.format(name=name)) from error
        raise
    near, far = ((function(x + k * step) - function(x - k * step)) / (2 * k) for k in (1, 2))
    weights = (1 / near.abs().flatten(0, -2).amax(0)).nan_to_num(0, 0) * near.sign()
    gradient = linear.adjoint(weights)
    slope, expected = (gradient * step).sum(-1), (weights * near).sum(-1)
    rounding = 10 * torch.finfo(torch.float32).eps * linear.value.abs()  # it may work in float32
    doubt = (weights.abs() * (10 * (far - near).abs() + rounding)).sum(-1) + 1e-3 * expected
    if not ((slope - expected).abs() > doubt).all():
        return
    if not gradient.any():
        raise InputError(NO_GRADIENT.format(name=name))
    warnings.warn(
        f"Autograd's derivative of {name} disagrees with finite differences, and this method "
        "relies on it. Look for .detach(), .item(), no_grad or numpy in the model.",
        RuntimeWarning,
        stacklevel=2,
    )


_CAUSES = {
    "random": "is random: two calls on one state differ. Switch dropout off with .eval(), and give "
    "noise as model_noise or obs_noise. If it is random on purpose, pass stochastic=True to the "
    "StateSpace, or system.stochastic=true to the command, and use an ensemble or particle filter.",
    "statistics": "keeps statistics of the states that it is given, as BatchNorm does in training. "
    "Call .eval() on it, or use LayerNorm.",
    "memory": "gives different answers to two calls on one state, so it is random or remembers "
    "earlier calls. Keep what it remembers in the state, and take the row from an argument named "
    "t or time. If it is random on purpose, pass stochastic=True to the StateSpace.",
}


@contextmanager
def _restored(model: Any, device: torch.device) -> Iterator[Callable[[], str]]:
    """Undo what calls do to `model` and to torch's random stream. Yields what tells the cause."""
    owner = getattr(model, "__self__", model)
    parts = list(owner.modules()) if isinstance(owner, nn.Module) else [owner]
    attributes = [vars(part) for part in parts if hasattr(part, "__dict__")]
    counters = [{k: v for k, v in each.items() if type(v) in (int, float)} for each in attributes]
    running = [
        (buffer, buffer.clone())
        for part in parts
        if isinstance(part, nn.modules.batchnorm._NormBase) and part.training
        for buffer in part.buffers()
    ]

    def stream() -> Tensor:
        return torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()

    def cause() -> str:
        if any(not torch.equal(buffer, old) for buffer, old in running):
            return "statistics"
        return "memory" if torch.equal(stream(), before) else "random"

    before = stream()
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        try:
            yield cause
        finally:
            for buffer, old in running:
                buffer.copy_(old)
            for each, old_values in zip(attributes, counters, strict=True):
                each.update(old_values)
