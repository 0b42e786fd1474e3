"""Dynamics in which the columns follow from their own past: linearly, or by any smooth rule."""

from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.core.timeline import Arguments
from hybrida.surrogates.base import Surrogate
from hybrida.surrogates.dense import zero_linear
from hybrida.surrogates.seasonal_mean import SeasonalMean


class Autoregressive(Surrogate):
    """One learned rule for m columns, whose hidden variables are their lags or their derivatives.

        form="step":      x[k+1] = x[k] + rule(x[k], x[k-1], ..., u[k], t)
        form="tendency":  the highest derivative of x = rule(x, dx/dt, ..., u, t)

    The rule is a weighted sum of terms: the state and inputs themselves, a constant, and any of
    those below. The nonlinear terms level off beyond `reach`, so that a forecast which leaves the
    data does not blow up.

    Args:
        n: The state's size: m times the order of the model.
        m: The number of columns.
        degree: Adds the products of state and inputs, up to this degree.
        units: Adds so many neurons of the state and inputs.
        calendar: Adds its waves and its trend. Its own weights are not used.
        modulated: Adds the columns times the first wave, so that the dynamics follow the season.
        options: Those of `Surrogate`.

    Attributes:
        rate: With "tendency", each hidden variable is the change of the one before it over
            1 / rate rows. A rate near the record's own gives them all the columns' spread.
        reach: (n + k,), in standard deviations from the mean.
        widths: How many terms of each kind there are, in the order of `rule`'s weights.
    """

    rate: Tensor
    reach: Tensor
    factors: Tensor
    ones: Tensor

    def __init__(
        self,
        n: int,
        m: int,
        degree: int = 1,
        units: int = 0,
        calendar: SeasonalMean | None = None,
        modulated: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(n, **options)
        if n % check_count("m", m):
            raise InputError(
                f"Autoregressive needs a state of a multiple of {m} variables, not {n}."
            )
        if modulated and not (calendar and calendar.season.waves):
            raise InputError("modulated needs a calendar that has a season.")
        self.m, self.degree, size = m, check_count("degree", degree), n + self.input_count
        self.calendar = (
            calendar.requires_grad_(False) if calendar and len(calendar.weight) else None
        )
        # Factor 0 is the constant one, so the first size + 1 products are the affine terms.
        products = list(combinations_with_replacement(range(size + 1), degree))[size + 1 :]
        picks = torch.eye(size + 1)[torch.tensor(products, dtype=torch.long).view(-1, degree).mT]
        self.register_buffer("factors", picks.flatten(0, 1)[:, 1:].clone(), persistent=False)
        self.register_buffer("ones", picks.flatten(0, 1)[:, 0].clone(), persistent=False)
        self.register_buffer("rate", torch.ones(()))
        self.register_buffer("reach", torch.full((size,), 5.0))
        self.widths = {
            "state": n,
            "inputs": self.input_count,
            "calendar": len(calendar.weight) if calendar else 0,
            "modulated": 2 * m * modulated,
            "products": len(products),
            "units": check_count("units", units, 0),
        }
        self.neurons = nn.Linear(size, units) if units else None
        self.rule = zero_linear(sum(self.widths.values()), m)
        self.is_linear = degree == 1 and not units
        if self.calendar is not None:
            self._tendency_takes |= Arguments(frozenset("t"), frozenset("t"))
            if self.form == "step":
                self._advance_takes = self._tendency_takes

    def terms(self, z: Tensor) -> Tensor:
        """Those (..., terms) of `z`: the standardised state and inputs, then the calendar's."""
        terms, size = [z], len(self.reach)
        if self.widths["modulated"]:
            assert self.calendar is not None
            for wave in (size, size + len(self.calendar.season.waves)):  # a cosine and its sine
                terms.append(z[..., : self.m] * z[..., wave, None])
        if not self.is_linear:
            held = z[..., :size].clamp(-self.reach, self.reach)
            if self.degree > 1:
                factors = nn.functional.linear(held, self.factors, self.ones)
                product, *others = factors.chunk(self.degree, -1)
                for other in others:
                    product = product * other
                terms.append(product)
            if self.neurons is not None:
                terms.append(nn.functional.softplus(self.neurons(held)))
        return torch.cat(terms, -1) if len(terms) > 1 else z

    def network(self, z: Tensor) -> Tensor:
        rule, m, n = self.rule(self.terms(z)), self.m, self.widths["state"]
        if self.form == "step":
            if not self.is_linear:  # beyond its nonlinear terms, the rest of a map may be unstable
                rule = (z[..., :m] + rule).clamp(-self.reach[:m], self.reach[:m]) - z[..., :m]
            return torch.cat([rule, z[..., : n - m] - z[..., m:n]], -1)
        return self.rate * (torch.cat([z[..., m:n], rule], -1) if n > m else rule)

    def advance(self, x: Tensor, **row: Tensor) -> Tensor:
        t = row.pop("t", None)
        if self.calendar is not None and t is not None:
            # Like the inputs, the calendar is held over the step.
            parts = [row["inputs"]] if "inputs" in row else []
            parts.append(self.calendar.features(t)[..., 1:].to(x))
            row["inputs"] = torch.cat([part.expand(*x.shape[:-1], -1) for part in parts], -1)
        return super().advance(x, **row)

    def _standard_inputs(self, inputs: Tensor | None) -> Tensor:
        if self.calendar is None or inputs is None:
            return super()._standard_inputs(inputs)
        given, calendar = inputs.tensor_split([-self.widths["calendar"]], -1)
        parts = [super()._standard_inputs(given)] if self.input_count else []
        return torch.cat([*parts, calendar.to(self.rate)], -1)
