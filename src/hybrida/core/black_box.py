"""Models that autograd cannot see into: numpy code, or a wrapper around an outside program."""

import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from operator import methodcaller
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError
from hybrida.core.timeline import Arguments

Job = Callable[[], Any]

NO_GRADIENT = (
    "A derivative was asked of {name}, which runs outside torch (in numpy, say), where autograd "
    "cannot follow. Write it with torch operations, or do without its derivatives: the Kalman and "
    "variational methods need its Jacobian, but the ensemble and particle filters, ESMDA and EnRML "
    "do not, unless you call backward(). To localise its observations, give BlackBox `locations`."
)


class BlackBox:
    """A numpy `function` as a function of tensors, (..., n) -> (..., m), without derivatives.

    It serves as the `forward` of an inverse problem, and as the `dynamics` or `observe` of a
    `StateSpace` under any method that needs no Jacobian. A member whose run raises gives a row of
    NaN and a warning; if all do, the first error is raised. A row that is not finite is not run.

    Args:
        function: Maps one member, a float64 array (n,) of its own, to (m,). Like any dynamics it
            may name `inputs`, which it gets as an array (k,); `t` and `dt`, as floats; and `time`.
        executor: Any `concurrent.futures` executor, to run the members on. The caller closes it.
        vectorized: `function` takes all members at once, (members, n) -> (members, m). It then
            gets `inputs` as (members, k), and `t` and `dt` as (members, 1).
        locations: The places (m, d) of its outputs, for localisation.
    """

    is_costly = True
    """No run is spent on probing it."""

    def __init__(
        self,
        function: Callable[..., Any],
        executor: Executor | None = None,
        *,
        vectorized: bool = False,
        locations: Any = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"BlackBox needs a function, not {type(function).__name__}.")
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise InputError(f"executor must be like ThreadPoolExecutor(4), not {executor!r}.")
        if executor is not None and vectorized:
            raise InputError("An executor runs one member at a time: leave out vectorized=True.")
        self.function, self.executor, self.vectorized = function, executor, vectorized
        self.name = getattr(function, "__name__", type(function).__name__)
        self.row_arguments = Arguments.named_by(function)
        if locations is not None:
            places = as_tensor(locations, "locations")
            self.locations = partial(_fixed_places, places.reshape(len(places), -1))

    def __call__(self, x: Tensor, time: int = 0, *, size: int | None = None, **row: Any) -> Tensor:
        """Run every row of `x`. Given the answer's `size` m, it goes on even if all fail."""
        x = as_tensor(x, "The state")
        row = {name: torch.atleast_1d(as_tensor(value, name)) for name, value in row.items()}
        rows, *others = (
            each.detach()
            .expand(*x.shape[:-1], -1)
            .reshape(-1, each.shape[-1])
            .cpu()
            .double()
            .numpy()
            for each in (x, *row.values())
        )
        finite = np.isfinite(rows).all(-1)
        # With nothing finite, only running it can tell the size of the answer.
        chosen = np.flatnonzero(finite) if finite.any() else np.arange(len(rows))
        timed = "time" in self.row_arguments.names
        function = partial(self.function, time=time) if timed else self.function
        # Indexing copies, so `function` may overwrite what it gets.
        members, named = rows[chosen], {k: v[chosen] for k, v in zip(row, others, strict=True)}
        if self.vectorized:
            answers = self._together(partial(function, **named), members)
        else:
            named = {k: v if k == "inputs" else v[:, 0].tolist() for k, v in named.items()}
            jobs: list[Job] = [
                partial(function, member, **{name: value[i] for name, value in named.items()})
                for i, member in enumerate(members)
            ]
            answers = self._one_by_one(jobs, size)
        filled = np.full((len(rows), answers.shape[-1]), np.nan)
        filled[chosen] = answers
        result = torch.from_numpy(filled).to(x).view(*x.shape[:-1], -1)
        for source in (x, *row.values()):
            result = opaque(result, source, self.name)
        return result

    def __repr__(self) -> str:
        return f"BlackBox({self.name})"

    def _together(self, function: Callable[..., Any], rows: np.ndarray) -> np.ndarray:
        answers = self._numbers(function(rows))
        if answers.ndim != 2 or len(answers) != len(rows):
            raise InputError(
                f"{self.name} turned members of shape {rows.shape} into {answers.shape}. With "
                "vectorized=True it must map (k, n) to (k, m)."
            )
        return answers

    def _one_by_one(self, jobs: list[Job], size: int | None) -> np.ndarray:
        answers, errors = self._attempt(jobs)
        if not answers and size is None:
            first = errors[0] if errors else InputError(f"{self.name} returned None or NaN alone.")
            first.add_note(f"{self!r} failed for every member. It gets one at a time, as (n,).")
            raise first
        shapes = {answer.shape for answer in answers.values()} or {(size or 0,)}
        if len(shapes) > 1 or len(min(shapes)) > 1:
            raise InputError(
                f"{self.name} returned the shapes {sorted(shapes)}. It must give one vector (m,) "
                "for every member: flatten it, and raise an error where a run ends early."
            )
        if errors:
            message = f"{self.name} raised for {len(errors)} of {len(jobs)} members: {errors[0]!r}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        result = np.full((len(jobs), *shapes.pop()), np.nan)
        for member, answer in answers.items():
            result[member] = answer
        return result

    def _attempt(self, jobs: list[Job]) -> tuple[dict[int, np.ndarray], list[Exception]]:
        """The answers by member, and the errors of the members that raised."""
        futures = [_submit(self.executor, job) for job in jobs] if self.executor else []
        jobs = [future.result for future in futures] or jobs
        answers, errors = {}, []
        try:
            for member, job in enumerate(jobs):
                try:
                    answer = job()
                except BrokenExecutor:  # no member's fault, and no later run could succeed
                    raise
                except Exception as error:
                    errors.append(error)
                    continue
                values = self._numbers(answer)
                if values.ndim or not np.isnan(values):  # a bare None or NaN also means failure
                    answers[member] = np.atleast_1d(values)
        finally:
            for future in futures:  # an interrupt must not leave hours of runs in the queue
                future.cancel()
        return answers, errors

    def _numbers(self, answer: Any) -> np.ndarray:
        try:
            values = as_tensor(answer, "answer").detach().double()
            return values.numpy().copy()  # a simulator may reuse its buffer
        except InputError:
            found = type(answer).__name__
            raise InputError(f"{self.name} must return an array of numbers, not {found}.") from None


def _submit(executor: Executor, job: Job) -> Future:
    """Start `job`, as a call unlike any other: Dask would run equal members only once.

    The call is made of standard parts, so that a worker needs neither hybrida nor torch.
    """
    call = SimpleNamespace(run=job, token=uuid.uuid4().hex)
    return executor.submit(methodcaller("run"), call)


def _fixed_places(places: Tensor, geometry: Any, time: int) -> Tensor:
    return places.to(geometry.coordinates)


def opaque(result: Tensor, x: Tensor, name: str) -> Tensor:
    """`result`, which `name` made from `x` outside torch, such that differentiating it raises.

    Left detached, it would count as a constant, and give a wrong gradient in silence.
    """
    return _Opaque.apply(result, x, name) if x.requires_grad else result


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(result: Tensor, x: Tensor, name: str) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        ctx.function = inputs[2]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise InputError(NO_GRADIENT.format(name=ctx.function))
