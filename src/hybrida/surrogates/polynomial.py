"""Polynomial surrogates, which can drop the terms they do not need and print the rest."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, groupby, product
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count, check_positive
from hybrida.numerics.matrices import identity, inverse_root
from hybrida.numerics.subsets import best_subset, refit
from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.stencil import neighbours

_REVISIONS, _CHOOSE_FROM = (0.05, 0.1, 0.2, 0.4, 0.6, 0.7), 0.6
"""The shares of training after which the basis is renewed; and from which terms are dropped."""
_RIDGE = 3e-3
_MEMORY, _WILD = 0.98, 10.0
_MOST_TERMS, _HIGHEST_DEGREE = 128, 6


class Polynomial(Surrogate):
    """All monomials of the state and any inputs up to `degree`; training keeps those that matter.

    The terms that are kept or dropped are monomials in the data's units, where equations are
    short. On an attractor these are close to dependent, and gradient descent would stall at a mix
    of look-alikes. So `weight` moves in a basis that is orthonormal on the states that it meets.
    A call costs O((v + 1)^degree) for each equation in v variables.

    Args:
        radius: Apply one rule everywhere on a ring, to the cells within this distance. None gives
            each of the `n` variables an equation of its own, in all of them.
        threshold: A term stays if the others, refitted, would miss more than this share of its
            equation's RMS. None keeps all terms.
        names: Of the variables in `equations`; on a ring, of the one field.
        input_names: Of the inputs.
        options: Those of `Surrogate`. `dt * steps` is the time between rows.
    """

    kept: Tensor
    offset: Tensor
    basis: Tensor
    gram: Tensor
    shares: Tensor
    revisions: Tensor

    def __init__(
        self,
        n: int | None = None,
        degree: int = 2,
        radius: int | None = None,
        threshold: float | None = 0.025,
        names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(n, **options)
        self.degree = check_count("degree", degree)
        self.radius = None if radius is None else check_count("radius", radius, least=0)
        self.threshold = None if threshold is None else check_positive("threshold", threshold)
        self.variables, self.outputs = self._labels(names)
        drivers = input_names or [f"u{i}" for i in range(self.input_count)]
        if len(drivers) != self.input_count or len({*drivers} - {*self.variables}) != len(drivers):
            raise InputError(f"input_names must hold {self.input_count} new, different names.")
        self.variables = [*self.variables, *drivers]
        factors = range(len(self.variables) + 1)  # factor 0 is the constant one
        if (
            degree > _HIGHEST_DEGREE
            or math.comb(len(self.variables) + degree, degree) > _MOST_TERMS
        ):
            raise InputError(
                f"Degree {degree} in {len(self.variables)} variables is too much: the limits are "
                f"degree {_HIGHEST_DEGREE} and {_MOST_TERMS} terms. Lower the degree, or on a ring "
                "give a small radius (surrogate=sparse_ring)."
            )
        self.terms = list(combinations_with_replacement(factors, degree))
        count, place = len(self.terms), {term: i for i, term in enumerate(self.terms)}
        owners = torch.tensor([place[tuple(sorted(p))] for p in product(factors, repeat=degree)])
        spread = nn.functional.one_hot(owners).mT
        self.weight = nn.Parameter(torch.zeros(len(self.outputs), count))
        # Each term is shared equally among the orders in which its factors can be multiplied.
        self.register_buffer("shares", spread / spread.sum(-1, keepdim=True), persistent=False)
        self.register_buffer("kept", torch.ones_like(self.weight, dtype=torch.bool))
        self.register_buffer("offset", torch.zeros_like(self.weight))
        self.register_buffer("basis", torch.eye(count).repeat(len(self.outputs), 1, 1))
        self.register_buffer("gram", torch.zeros(count, count))
        self.register_buffer("revisions", torch.tensor(0))
        self._watching = False
        self._seen: Tensor | None = None

    def _labels(self, names: Sequence[str] | None) -> tuple[list[str], list[str]]:
        """The names of the state's variables in a rule, and of its outputs."""
        if self.radius is None and self.n is None:
            raise InputError("Give the number of variables n, or for a ring a radius.")
        count = self.n or 1 if self.radius is None else 1
        names = names or (["x"] if count == 1 else [f"x{i}" for i in range(count)])
        if len(names) != count or len(set(names)) != count:
            raise InputError(f"names must hold {count} different names, not {list(names)}.")
        if self.radius is None:
            return list(names), list(names)
        if self.mean.numel() > 1 or self.std.numel() > 1:
            raise InputError("One rule for a whole ring needs one mean and one std.")
        offsets = range(-self.radius, self.radius + 1)
        cells = [f"{names[0]}[i{k:+}]" if k else f"{names[0]}[i]" for k in offsets]
        return cells, [cells[self.radius]]

    def network(self, z: Tensor) -> Tensor:
        if self._watching:
            self._seen = z.detach()
        # Horner's scheme, so that the monomials of the highest degree are never formed.
        if len(self.variables) == 1:
            *lower, value = self._weights().view(-1)
            for weight in reversed(lower):
                value = torch.addcmul(weight, value, z)
            return value
        factors = self._factors(z)
        value = (self._weights() @ self.shares).view(-1, len(factors)) @ factors
        for _ in range(self.degree - 1):
            value = (value.unflatten(0, (-1, len(factors))) * factors).sum(1)
        return value.mT.reshape(*z.shape[:-1], -1)

    def _factors(self, z: Tensor) -> Tensor:
        """A one and the variables, (1 + variables, k), of each of the k rules that act on `z`."""
        if self.radius is None:
            variables = z.reshape(-1, z.shape[-1]).mT
        else:
            variables = neighbours(z, self.radius, self.input_count)
        return nn.functional.pad(variables, (0, 0, 1, 0), value=1.0)

    def _units(self, name: str) -> Tensor:
        """The "mean" or the "std" (variables,) of each variable of a rule."""
        parts = [getattr(self, name).expand(len(self.variables) - self.input_count)]
        if self.input_count:
            parts.append(getattr(self, f"input_{name}").expand(self.input_count))
        return torch.cat(parts)

    def _weights(self) -> Tensor:
        """(outputs, terms), for the monomials of the standardised state."""
        return self.offset + (self.basis * self.weight.unsqueeze(-2)).sum(-1)

    def _expansion(self) -> Tensor:
        """The matrix (terms, terms) that turns weights into coefficients of monomials of x/std."""
        affine = torch.eye(len(self.variables) + 1, dtype=torch.float64, device=self.mean.device)
        affine[1:, 0] = -self._units("mean") / self._units("std")
        products = affine
        for _ in range(self.degree - 1):
            products = torch.kron(products, affine)
        spread = (self.shares > 0).double()
        return spread @ products.mT @ (spread / spread.sum(-1, keepdim=True)).mT

    def _moments(self, z: Tensor) -> Tensor:
        """The mean products of the terms. A member that is blowing up would swamp them."""
        factors = self._factors(z.double())
        monomials = factors[:, (factors.abs() < _WILD).all(0)][torch.tensor(self.terms)].prod(1)
        return monomials @ monomials.mT / max(1, monomials.shape[-1])

    @property
    def settled(self) -> bool:
        """Whether training has no choice of terms left to make."""
        return self.threshold is None or int(self.revisions) == len(_REVISIONS)

    @torch.no_grad()
    def revise(self, progress: float) -> bool:
        """Training calls this after each step, with the share done. True if terms were dropped.

        Terms are judged on the states that the model has lately been advancing.
        """
        if self._seen is not None:
            self.gram.lerp_(self._moments(self._seen).to(self.gram), 1 - _MEMORY)
        due, before = sum(progress >= share for share in _REVISIONS), self.kept.clone()
        if due > self.revisions and self.gram.any():
            self.revisions.fill_(due)
            gram = (self.gram / self.gram[0, 0]).double()  # the running mean began at zero
            self._rebase(gram, self.threshold if progress >= _CHOOSE_FROM else None)
        self._watching, self._seen = due < len(_REVISIONS), None
        return not torch.equal(before, self.kept)

    @torch.no_grad()
    def select(self, states: Tensor, inputs: Tensor | None = None) -> None:
        """Drop the terms that do not matter on `states` (..., n) and `inputs`; refit the rest."""
        gram = self._driven(self._moments, inputs)(self._standardise(states))
        if self.threshold is None or not gram.any():
            raise InputError("Choosing terms needs a threshold, and finite states near the mean.")
        self._rebase(gram, self.threshold)

    def _rebase(self, gram: Tensor, threshold: float | None) -> None:
        """Choose terms if there is a `threshold`, and make the basis orthonormal under `gram`."""
        back = self._expansion().inverse()
        back = back / back.norm(dim=0)
        weights = self._weights().double()
        if threshold is not None:
            raw, raw_gram = torch.linalg.solve(back, weights.mT).mT, back.mT @ gram @ back
            for row, kept in zip(raw, self.kept, strict=True):
                price = threshold**2 * row @ raw_gram @ row
                kept.copy_(best_subset(raw_gram, row, kept, price))
            weights = (back @ refit(raw_gram, self.kept) @ raw.unsqueeze(-1)).squeeze(-1)
        span = back * self.kept.unsqueeze(-2)
        onto = span @ torch.linalg.pinv(span)
        root = inverse_root(onto @ gram @ onto + _RIDGE * identity(len(gram), gram))[0]
        # Only buffers change: the optimiser has state for `weight`, and processes share it.
        self.basis.copy_(root @ onto)
        self.offset.add_(weights - self._weights())

    @torch.no_grad()
    def coefficients(self) -> dict[str, dict[str, float]]:
        """For each variable, its terms' coefficients: in the data's units, for a unit of time."""
        std = self._units("std").double()
        units = nn.functional.pad(std, (1, 0), value=1.0)[torch.tensor(self.terms)].prod(1)
        values = self._weights().double() @ self._expansion().mT / units
        values = values * std[: len(self.outputs), None] / (self.dt * self.steps)
        labels = [self._label(term) for term in self.terms]
        return {
            output: {k: v for k, v, keep in zip(labels, row, kept, strict=True) if keep}
            for output, row, kept in zip(
                self.outputs, values.tolist(), self.kept.tolist(), strict=True
            )
        }

    def _label(self, term: tuple[int, ...]) -> str:
        powers = [(self.variables[i - 1], len(list(same))) for i, same in groupby(term) if i]
        return " ".join(name if p == 1 else f"{name}^{p}" for name, p in powers) or "1"

    def equations(self) -> str:
        """The learned equations, one a line."""
        lines = []
        for name, terms in self.coefficients().items():
            parts = [f"{c:#.4g}" + ("" if k == "1" else f" {k}") for k, c in terms.items()]
            right, span = " + ".join(parts).replace("+ -", "- ") or "0", self.dt * self.steps
            left = f"d{name}/dt" if self.form == "tendency" else f"(change of {name})/{span:g}"
            lines.append(f"{left} = {right}")
        return "\n".join(lines)
