"""Levenberg-Marquardt on the error of a free simulation, from several starts at once."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.covariance import Diagonal
from hybrida.core.errors import DivergenceError, InputError, check_count, check_positive
from hybrida.core.estimate import State
from hybrida.core.parameters import Positive
from hybrida.core.rows import Rows
from hybrida.core.system import Gaussian, StateSpace
from hybrida.learning.lanes import padded
from hybrida.learning.least_squares.sensitivity import Simulator
from hybrida.learning.least_squares.subspace import start_from_subspace
from hybrida.learning.objectives import Objective, Outcome, learnable_weights
from hybrida.numerics.matrices import cholesky, identity, matvec
from hybrida.numerics.random import Randomness, normal
from hybrida.surrogates import Readout, Surrogate
from hybrida.surrogates.error_state import ErrorState

_MOST_WEIGHTS = 2000
_TRIES = 4
"""How often the damping is raised within one step."""
_CONVERGED = 1e-4
"""The fall of the loss for each observed value, below which a step counts as no progress."""
_PATIENCE = 3


class _Search(nn.Module):
    """The S starts that are still in the running, each with its own unknowns."""

    weights: Tensor  # (S, p)
    offsets: Tensor  # (S, E, r): each first state's departure from the prior's mean, whitened
    damping: Tensor  # (S,)
    idle: Tensor  # (S,): the steps since the last progress
    units: Tensor  # (p,): the change of each weight that the damping counts as 1
    ridge: Tensor  # (p,): the penalty on each weight's square, for each observed value
    steps: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("weights", "offsets", "damping", "idle", "units", "ridge"):
            self.register_buffer(name, torch.zeros(0))
        self.register_buffer("steps", torch.tensor(0))

    def _load_from_state_dict(self, saved: Any, prefix: str, *rest: Any) -> None:
        for name, buffer in self.named_buffers():  # the shapes change as starts drop out
            setattr(self, name, saved.get(prefix + name, buffer).to(buffer.device).clone())
        super()._load_from_state_dict(saved, prefix, *rest)

    def keep(self, which: Tensor) -> None:
        """Carry on with only the starts `which`, in that order."""
        for name in ("weights", "offsets", "damping", "idle"):
            setattr(self, name, getattr(self, name)[which])

    def begin(self, run: Simulator, root: Tensor) -> None:
        """Put each first state at the prior's mean, unless those of the last call fit `run`."""
        if self.offsets.shape[1:] != (len(run.y), len(root)):
            self.offsets = root.new_zeros(len(self.weights), len(run.y), len(root))
            self.damping, self.idle = (root.new_full((len(self.weights),), v) for v in (1, 0))

    def best_path(self, run: Simulator, root: Tensor) -> Tensor:
        """That of the first start, (1, E, T, n)."""
        return run.paths(self.weights[:1], _first(run, self.offsets[:1], root))

    def _loss(
        self, run: Simulator, root: Tensor, weights: Tensor, offsets: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The penalised loss (S,) for each observed value, the paths, errors and variances."""
        paths = run.paths(weights, _first(run, offsets, root))
        errors = run.errors(weights, paths)
        loss, var = _misfit(errors, run.y)
        loss = loss + offsets.square().sum((1, 2)) / (2 * (~run.y.isnan()).sum().clamp(min=1))
        loss = loss + weights.square() @ self.ridge / 2
        return loss.nan_to_num(torch.inf, torch.inf), paths, errors, var

    def step(self, run: Simulator, root: Tensor, weights_too: bool = True) -> None:
        """Move each start downhill, if it can be, and put the best first."""
        loss, *found = self._loss(run, root, self.weights, self.offsets)
        if not loss.isfinite().any():
            raise DivergenceError("The free simulation stopped being finite, from every start.")
        self.idle = self.idle.masked_fill(~loss.isfinite(), _PATIENCE)
        before, going = loss.clone(), (self.idle < _PATIENCE).nonzero()[:, 0]
        if not len(going):
            return
        own = (part[going] for part in (self.weights, *found))
        gram, gradient = run.normal_equations(*own, root)  # type: ignore[call-arg]
        count = int((~run.y.isnan()).sum())
        for _ in range(_TRIES):
            moves = self._moves(gram, gradient, going, count, weights_too)
            weights, offsets = self.weights[going] + moves[0], self.offsets[going] + moves[1]
            tried = self._loss(run, root, weights, offsets)[0]
            better = tried < loss[going]
            self.damping[going] *= torch.where(better, 1 / 4, 6.0)
            won, going = going[better], going[~better]
            self.weights[won], self.offsets[won] = weights[better], offsets[better]
            loss[won] = tried[better]
            gram, gradient = gram[~better], gradient[~better]
            if not len(going):
                break
        self.idle = (self.idle + 1) * ~(before - loss >= _CONVERGED)
        self.steps = self.steps + 1
        self.keep(loss.argsort(stable=True))

    def _moves(
        self, gram: Tensor, gradient: Tensor, going: Tensor, count: int, weights_too: bool
    ) -> tuple[Tensor, Tensor]:
        """The damped Gauss-Newton steps of the weights (S, p) and of the offsets (S, E, r).

        An episode's first state is coupled only to the weights, so it is eliminated first.
        """
        p, damping = len(self.units), self.damping[going, None].double() * count
        weights, offsets = self.weights[going].double(), self.offsets[going].double()
        share = 1 + damping[..., None, None] / (count * gram.shape[1])
        own = cholesky(gram[..., p:, p:] + share * identity(offsets.shape[-1], gram))
        mixed, pull = gram[..., p:, :p], (gradient[..., p:] - offsets).unsqueeze(-1)
        by_weights, alone = torch.cholesky_solve(torch.cat([mixed, pull], -1), own).split(
            [p, 1], -1
        )
        move = torch.zeros_like(weights)
        if weights_too:
            matrix = (gram[..., :p, :p] - mixed.mT @ by_weights).sum(1)
            matrix = matrix + (count * self.ridge + damping / self.units.square()).diag_embed()
            pull = (gradient[..., :p, None] - mixed.mT @ alone).sum(1)
            pull = pull - (count * self.ridge * weights).unsqueeze(-1)
            move = torch.cholesky_solve(pull, cholesky(matrix)).squeeze(-1)
        first = alone.squeeze(-1) - matvec(by_weights, move.unsqueeze(1))
        return move.to(self.weights), first.to(self.weights)


class LevenbergMarquardt(Objective):
    """Fits the system's free simulation to the observations, by damped Gauss-Newton steps.

        minimise  sum over columns of (count / 2) log(mean square error)  +  the priors' terms

    The unknowns are the learnable weights of `dynamics` and `observe`, and the first state of each
    episode. It needs tens of steps where gradient descent needs thousands, but each step forms the
    whole Jacobian, so it suits up to a few hundred weights. There is no model noise.

    A call takes one step on all the rows, and itself writes the best start's weights into the
    system. It also sizes a learnable `obs_noise`, or the error of `with_error_state`, on what is
    left. After `eval()` a call only scores.

    Args:
        starts: How many sets of weights are fitted side by side. The first is the system's own.
        spread: How far the others lie from it, relative to each weight's size.
        halving: After each so many steps, the worse half of the starts is dropped.
        segment: Cut the record into pieces of this many rows, each with a first state of its own.
            A system that is chaotic or does not forget its start needs that.
        penalty: Adds this times half the squared weights of any surrogate to the loss.
        subspace: Begin with `start_from_subspace`.
    """

    by_gradient = False
    takes_all_rows = True

    def __init__(
        self,
        starts: int = 1,
        spread: float = 0.5,
        halving: int = 10,
        segment: int | None = None,
        penalty: float = 0.0,
        subspace: bool = False,
    ) -> None:
        super().__init__()
        self.starts, self.halving = check_count("starts", starts), check_count("halving", halving)
        self.spread, self.subspace = check_positive("spread", spread), subspace
        self.segment = None if segment is None else check_count("segment", segment, 2)
        self.penalty = penalty and check_positive("penalty", penalty)
        self.search = _Search()

    @property
    def finished(self) -> bool:
        return bool(len(self.search.idle) and (self.search.idle >= _PATIENCE).all())

    def prepare(self, system: StateSpace, y: Tensor) -> None:
        self.search = _Search().to(y.device)

    @torch.no_grad()
    def forward(
        self,
        system: StateSpace,
        y: Tensor | Rows,
        state: State | None = None,
        generator: Randomness = None,
    ) -> Outcome:
        rows, state = _as_episodes(Rows.of(y), system), state or State(0)
        model = system.dynamics.system if isinstance(system.dynamics, ErrorState) else system
        parameters, search = learnable_weights(model), self.search
        if self.training and not len(search.weights):
            self._draw_starts(model, parameters, rows, generator)
        run, root = self._simulator(model, parameters, rows, state)
        if self.training:
            search.begin(run, root)
            search.step(run, root)
            if search.steps % self.halving == 0:
                search.keep(torch.arange(-(-len(search.weights) // 2)))
            for parameter, value in zip(
                parameters.values(),
                search.weights[0].split([p.numel() for p in parameters.values()]),
                strict=True,
            ):
                parameter.copy_(value.view_as(parameter))
        else:
            search = self._with_first_states(run, root, parameters, "simulation" in state.belief)
        path = search.best_path(run, root)
        errors = run.errors(search.weights[:1], path)
        loss, var = _misfit(errors, run.y)
        if self.training:
            _size_noise(system, run, errors[0], var[0])
        last = {"simulation": path[0, :, -1]} | rows.remembered(2, state.belief)
        return Outcome(loss[0], State(state.time + len(rows), {} if self.segment else last))

    @torch.no_grad()
    def warm_up(
        self, system: StateSpace, y: Tensor | Rows, state: State, generator: Randomness = None
    ) -> State:
        if self.segment or not len(Rows.of(y)):
            return State(state.time + len(Rows.of(y)))
        training = self.training
        try:
            return self.eval()(system, y, state).state
        finally:
            self.train(training)

    def _simulator(
        self, system: StateSpace, parameters: dict[str, Tensor], rows: Rows, state: State
    ) -> tuple[Simulator, Tensor]:
        """The run through `rows`, and the square root (r, n) of its first states' covariance."""
        rows, like = rows.numbered(state.time), system.prior.mean.to(rows.y)
        if "simulation" in state.belief:  # it goes on from the row before, whose state is known
            known = system.replace(prior=Gaussian(state.belief["simulation"], 1.0))
            y = nn.functional.pad(rows.y, (0, 0, 1, 0), value=torch.nan)
            timeline = rows.timeline(state.time, state.belief)
            run = Simulator(known, parameters, y, timeline, state.time - 1)
            return run, like.new_zeros(0, system.n)
        if self.segment and len(rows) > self.segment:
            length = self.segment
            rows = padded(rows, -(-len(rows) // length) * length)
            rows = rows.map(lambda part: part.reshape(-1, length, part.shape[-1]))
        cov = system.prior.cov
        root = cov.colour(identity(cov.rank(system.n), like)).detach()
        return Simulator(system, parameters, rows.y, rows.timeline()), root

    def _with_first_states(
        self, run: Simulator, root: Tensor, parameters: dict[str, Tensor], known: bool
    ) -> _Search:
        """A search that keeps the system's weights, and has fitted only the first states."""
        search = _Search()
        search.weights = nn.utils.parameters_to_vector(parameters.values())[None].to(root)
        search.units, search.ridge = search.weights[0] * 0 + 1, search.weights[0] * 0
        search.begin(run, root)
        if (trained := self.search.offsets[:1]).shape == search.offsets.shape and not self.segment:
            search.offsets = trained.clone()  # these may well be the rows that it trains on
        for _ in range(0 if known else 20):
            search.step(run, root, weights_too=False)
            if search.idle.all():
                break
        return search

    def _draw_starts(
        self, system: StateSpace, parameters: dict[str, Tensor], rows: Rows, generator: Randomness
    ) -> None:
        if (count := sum(p.numel() for p in parameters.values())) > _MOST_WEIGHTS:
            raise InputError(
                f"Least squares suits a few hundred weights, and this system has {count:,}. Use a "
                "smaller network, or a learner that follows the gradient."
            )
        networks = _parameters_of(system, Surrogate | Readout)
        dynamics = _parameters_of(system, Surrogate)
        logarithms = _parameters_of(system, Positive)
        generator = generator[0] if isinstance(generator, list) else generator
        shifts, units, ridge = [], [], []
        for parameter in parameters.values():
            value = parameter.detach().flatten().to(rows.y)
            noise = self.spread * normal((self.starts, len(value)), value, generator)
            size, unitless = value.square().mean().sqrt(), parameter in networks | logarithms
            if parameter in networks:  # a layer that starts at zero stays there
                shifts.append(noise * size)
            else:  # a physical constant keeps its sign
                shifts.append(noise if parameter in logarithms else value * noise.expm1())
            units.append(torch.ones_like(value) * (1 if unitless or size == 0 else size))
            shrunk = parameter in dynamics and parameter.ndim > 1
            ridge.append(torch.full_like(value, self.penalty * shrunk))
        if self.subspace:
            start_from_subspace(system, rows)
        shift, search = torch.cat(shifts, -1), self.search
        shift[0] = 0
        search.weights = nn.utils.parameters_to_vector(parameters.values()).to(shift) + shift
        search.units, search.ridge = torch.cat(units), torch.cat(ridge)


def _parameters_of(system: StateSpace, kind: Any) -> set[Tensor]:
    return {p for part in system.modules() if isinstance(part, kind) for p in part.parameters()}


def _as_episodes(rows: Rows, system: StateSpace) -> Rows:
    y = rows.y.to(torch.promote_types(rows.y.dtype, system.prior.mean.dtype))
    rows = Rows(y, rows.inputs, rows.times, rows.numbers)
    return rows.map(lambda part: part.reshape(math.prod(y.shape[:-2]), *part.shape[-2:]))


def _first(run: Simulator, offsets: Tensor, root: Tensor) -> Tensor:
    return run.system.prior.mean.detach().to(root) + offsets @ root


def _misfit(errors: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The negative log-density (S,) for each value in `y`, and the variances (S, m) that suit."""
    counts = (~y.isnan()).sum((0, 1))
    var = errors.double().square().sum((1, 2)) / counts.clamp(min=1)
    # An exact fit, or an empty column, must not make the loss infinite.
    rounding = (torch.finfo(y.dtype).eps ** 0.7 * y.nan_to_num().abs().amax((0, 1)).double()) ** 2
    var = var + torch.where(rounding > 0, rounding, 1e-30)
    return (2 * math.pi * math.e * var).log() @ counts.double() / (
        2 * counts.sum().clamp(min=1)
    ), var


def _size_noise(system: StateSpace, run: Simulator, errors: Tensor, var: Tensor) -> None:
    """Set what is learnable in the errors' model from the `errors` (E, T, m) and their `var`."""
    if isinstance(model := system.dynamics, ErrorState):
        seen, index = ~run.y.isnan(), torch.arange(run.y.shape[1], device=var.device)[:, None]
        latest = torch.where(seen, index, -1).cummax(1).values
        before, paired = latest[:, :-1].clamp(min=0), seen[:, 1:] & (latest[:, :-1] >= 0)
        clock = run.columns.get("t", index).expand_as(errors)
        gap, product = (
            (each * paired).sum((0, 1)) / paired.sum((0, 1)).clamp(min=1)
            for each in (
                clock[:, 1:] - clock.gather(1, before),
                errors[:, 1:] * errors.gather(1, before),
            )
        )
        kept = (product / var).clamp(0.01, 0.9999)
        model.var.log_value.copy_(var.log())
        model.memory.log_value.copy_((torch.where(gap > 0, gap, 1) / -kept.log()).log())
        var = 0.01 * (1 - kept.square()) * var  # the autoregression explains the rest
    noise = system.obs_noise
    if isinstance(noise, Diagonal) and noise.var.learn and noise.var.log_value.requires_grad:
        logs = noise.var.log_value
        logs.copy_((var if logs.numel() == len(var) else var.mean()).log().view_as(logs))
