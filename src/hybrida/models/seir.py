"""An epidemic in age classes, with mild, severe and fatal courses (Evensen and others, 2020)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from hybrida.core.dynamics import ODE
from hybrida.core.errors import InputError
from hybrida.core.parameters import as_tensor, hold_physical
from hybrida.numerics.integrators import INTEGRATORS

_POOLS = (
    *("isolated_mild", "isolated_severe", "isolated_fatal"),
    *("hospital_severe", "hospital_fatal", "care_home"),
    *("recovered_mild", "recovered_severe", "dead"),
)
_DURATIONS = (
    *("incubation", "infectious", "mild_recovery", "severe_recovery"),
    *("to_hospital", "to_death"),
)


class SEIR(ODE):
    """The susceptible, exposed and infectious of each age class, then nine pools of all ages.

    The state (..., 3 * classes + 9) counts people, and time runs in days. Every constant from
    `incubation` on is a number, or has batch axes (...) that broadcast against the state's.

    Args:
        population: The people (classes,) in each age class.
        reproduction: R while all are susceptible: a number, or a series (..., T) with a value for
            each call. Its last value persists.
        contacts: Relative transmission (classes, classes), to a row's class from a column's. It is
            rescaled, so that `reproduction` alone sets the growth.
        severe_by_age, fatal_by_age: Relative risks (classes,). They are rescaled, so that their
            means over the population are `severe_rate` and `fatal_rate`.
        incubation, infectious, mild_recovery, severe_recovery, to_hospital, to_death: The mean
            days spent in each stage.
        hospital_share: The share of the fatal cases that go to hospital, not to a care home.
    """

    population: Tensor
    reproduction: Tensor
    contacts: Tensor
    severe_by_age: Tensor
    fatal_by_age: Tensor
    incubation: Tensor
    infectious: Tensor
    mild_recovery: Tensor
    severe_recovery: Tensor
    to_hospital: Tensor
    to_death: Tensor
    severe_rate: Tensor
    fatal_rate: Tensor
    hospital_share: Tensor

    def __init__(
        self,
        population: Any,
        reproduction: Any = 2.5,
        contacts: Any = 1.0,
        severe_by_age: Any = 1.0,
        fatal_by_age: Any = 1.0,
        *,
        incubation: Any = 5.5,
        infectious: Any = 3.8,
        mild_recovery: Any = 14.0,
        severe_recovery: Any = 5.0,
        to_hospital: Any = 6.0,
        to_death: Any = 16.0,
        severe_rate: Any = 0.039,
        fatal_rate: Any = 0.009,
        hospital_share: Any = 0.4,
        dt: float = 1.0,
        steps: int = 1,
        integrator: str = "rk4",
    ) -> None:
        population = torch.atleast_1d(as_tensor(population, "population"))
        self.classes = len(population)
        super().__init__(3 * self.classes + len(_POOLS), dt, steps, integrator)
        hold_physical(
            self,
            population=_by_age("population", population, self.classes),
            reproduction=reproduction,
            contacts=_by_age("contacts", contacts, self.classes, self.classes),
            severe_by_age=_by_age("severe_by_age", severe_by_age, self.classes),
            fatal_by_age=_by_age("fatal_by_age", fatal_by_age, self.classes),
            incubation=incubation,
            infectious=infectious,
            mild_recovery=mild_recovery,
            severe_recovery=severe_recovery,
            to_hospital=to_hospital,
            to_death=to_death,
            severe_rate=severe_rate,
            fatal_rate=fatal_rate,
            hospital_share=hospital_share,
        )
        for name, value in (*self.named_parameters(), *self.named_buffers()):
            if (value <= 0 if name in _DURATIONS else value < 0).any():
                raise InputError(f"{name} must be positive. To estimate it, set bounds.")
        if (self.hospital_share > 1).any() or (self.severe_rate + self.fatal_rate > 1).any():
            raise InputError("hospital_share, and severe_rate + fatal_rate, cannot exceed 1.")

    def initial(self, exposed: Any, infectious: Any) -> Tensor:
        """The state (..., n) in which so many people (...) are infected, evenly over all ages."""
        like = next(v for v in (exposed, infectious, self.population) if torch.is_tensor(v))
        like = as_tensor(like, "The counts")
        counts = (
            as_tensor(exposed, "exposed").to(like),
            as_tensor(infectious, "infectious").to(like),
        )
        shares = (self.population / self.population.sum()).to(like)
        e, i = (count.unsqueeze(-1) * shares for count in torch.broadcast_tensors(*counts))
        pools = e.new_zeros(*e.shape[:-1], len(_POOLS))
        return torch.cat([self.population.to(e) - e - i, e, i, pools], dim=-1)

    def compartments(self, x: Tensor) -> dict[str, Tensor]:
        """The parts of `x` (..., n) by name: three of shape (..., classes), and nine of (...)."""
        *by_age, pools = x.split([self.classes] * 3 + [len(_POOLS)], dim=-1)
        names = ("susceptible", "exposed", "infectious", *_POOLS)
        return dict(zip(names, (*by_age, *pools.unbind(-1)), strict=True))

    def reported(self, x: Tensor) -> Tensor:
        """What is counted (..., 2) of `x` (..., n): the dead so far, and those now in hospital."""
        part = self.compartments(x)
        return torch.stack([part["dead"], part["hospital_severe"] + part["hospital_fatal"]], dim=-1)

    def tendency(self, x: Tensor, time: int = 0) -> Tensor:
        return self._tendency(self._transmission(time).to(x), x)

    def forward(self, x: Tensor, time: int = 0) -> Tensor:  # type: ignore[override]
        if x.shape[-1:] != (self.n,):
            raise InputError(
                f"SEIR with {self.classes} age classes has {self.n} variables, but got a state of "
                f"shape {tuple(x.shape)}. Make one with its method initial()."
            )
        tendency = partial(self._tendency, self._transmission(time).to(x))
        for _ in range(self.steps):
            x = INTEGRATORS[self.integrator](tendency, x, self.dt)
        return x

    def _transmission(self, time: int) -> Tensor:
        """What multiplies (..., 1) the contacts, so that a case causes R more at row `time`."""
        series = torch.atleast_1d(self.reproduction)
        growth = _spectral_radius(self.population.double().unsqueeze(-1) * self.contacts)
        return (series[..., min(time, series.shape[-1] - 1)] / growth).unsqueeze(-1)

    def _tendency(self, transmission: Tensor, x: Tensor) -> Tensor:
        s, e, i, mild, severe, fatal, ward, dying, home, *_ = self.compartments(x).values()
        onset = e / self.incubation.to(x).unsqueeze(-1)
        isolation = i / self.infectious.to(x).unsqueeze(-1)
        infection = isolation @ self.contacts.to(x).mT * transmission * s
        risks = torch.stack([self.severe_by_age, self.fatal_by_age], dim=-1).to(x)
        people = self.population.to(x)
        at_risk = isolation @ (risks * (people.sum() / (people @ risks)))
        new_severe, new_fatal = (
            at_risk[..., 0] * self.severe_rate,
            at_risk[..., 1] * self.fatal_rate,
        )
        admitted, worsened = severe / self.to_hospital, fatal / self.to_hospital
        healed, discharged = mild / self.mild_recovery, ward / self.severe_recovery
        pools = [
            isolation.sum(-1) - new_severe - new_fatal - healed,
            new_severe - admitted,
            new_fatal - worsened,
            admitted - discharged,
            self.hospital_share * worsened - dying / self.to_death,
            (1 - self.hospital_share) * worsened - home / self.to_death,
            healed,
            discharged,
            (dying + home) / self.to_death,
        ]
        by_age = [-infection, infection - onset, onset - isolation]
        return torch.cat([*by_age, torch.stack(pools, dim=-1).to(x)], dim=-1)


def _by_age(name: str, value: Any, *shape: int) -> Tensor:
    table = as_tensor(value, name)
    if table.shape not in [(), shape] or not table.sum() > 0:
        raise InputError(
            f"{name} must be a number or of shape {shape}, and not all zero: got "
            f"{tuple(table.shape)}."
        )
    return table if table.ndim else table.expand(shape)


def _spectral_radius(matrix: Tensor) -> Tensor:
    """That of a non-negative `matrix`, with a gradient even where its lesser eigenvalues repeat."""
    pairs = (torch.linalg.eig(each.detach()) for each in (matrix.mT, matrix))
    left, right = (vectors[:, values.real.argmax()].abs() for values, vectors in pairs)
    return left @ matrix @ right / (left @ right)
