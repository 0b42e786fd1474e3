"""A field with land: a seasonal cycle, a few large modes, and a local anomaly that decays."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybrida.core.errors import InputError, check_count
from hybrida.core.geometry import Points
from hybrida.core.parameters import Positive
from hybrida.numerics.matrices import cholesky, identity
from hybrida.numerics.random import Randomness
from hybrida.surrogates.maps import Coefficients, laplacian_basis
from hybrida.surrogates.season import Season

_MOST_CELLS = 10_000


class Laws(NamedTuple):
    """One setting of all that a `Field` learns, for its c cells and k modes, in the data's units.

    Attributes:
        season: (features, c), the map of each feature of the season.
        patterns: (k, c), the map of each mode. The modes' amplitudes have unit variance.
        transition, shocks: (k, k), the amplitudes' step, and a factor of the noise added to them.
        std, log_memory: (c,), the local anomaly's spread, and the log of what is left a row later.
        lengths: (axes, c), the correlation lengths of its noise, in cells.
        doubt: (c,), the variance along each basis pattern of the error that is left in the
            season and the modes. It joins the local anomaly. None for a draw, which has that error.
    """

    season: Tensor
    patterns: Tensor
    transition: Tensor
    shocks: Tensor
    std: Tensor
    log_memory: Tensor
    lengths: Tensor
    doubt: Tensor | None


class Field(nn.Module):
    """Linear dynamics for a gappy field: value = season + modes + local anomaly.

    The state is the value of each of the c sea cells, in the data's units, and then the
    amplitudes of the modes. Those obey a dense linear map, so they can travel and oscillate. The
    local anomaly decays in place, and is driven by noise whose variance and lengths vary from cell
    to cell. Both are stable by construction. Train it with `hd.learning.BlockLikelihood`.

    Args:
        geometry: The places of one variable's cells, land included, about 1 apart.
        sea: (m,), for each variable's cells in turn, whether it is part of the state.
        season: The cycles of the mean; None for a constant mean.
        modes: The most modes to use.
    """

    cells: Tensor
    variable: Tensor
    places: Tensor
    basis: Tensor
    roughness: Tensor
    level: Tensor
    scale: Tensor

    def __init__(
        self, geometry: Points, sea: Any, season: Season | None = None, modes: int = 16
    ) -> None:
        super().__init__()
        sea = torch.as_tensor(sea, dtype=torch.bool).flatten()
        cells, c = sea.nonzero().squeeze(-1), int(sea.sum())
        if len(sea) % geometry.size or not c:
            raise InputError(
                f"sea needs {geometry.size} entries a variable, and some of them true."
            )
        if c > _MOST_CELLS:
            raise InputError(
                f"The field has {c:,} sea values a time, and its dense covariances allow "
                f"{_MOST_CELLS:,}. Coarsen the grid, cut out a region, or take fewer variables."
            )
        self.m, self.period, self.season = len(sea), geometry.period, season or Season()
        self.modes = k = min(check_count("modes", modes, 0), c // 2)
        self.n, variables, axes = c + k, len(sea) // geometry.size, len(geometry.period)
        self.register_buffer("cells", cells, persistent=False)
        self.register_buffer("variable", cells // geometry.size, persistent=False)
        self.register_buffer("places", geometry.coordinates[cells % geometry.size].float())
        self.register_buffer("basis", torch.eye(c))
        self.register_buffer("roughness", torch.ones(c))
        self.register_buffer("level", torch.zeros(c))
        self.register_buffer("scale", torch.ones(c))
        self.cycle = Coefficients(self.season.size, c, spread=0.1, error=0.2)
        self.patterns = Coefficients(k, c, spread=0.03, error=0.1)
        # The local anomaly's spread, lifetime and lengths: a typical value, times a map's exp.
        typical = torch.tensor([[0.6], [2.0]] + [[2.0]] * axes).repeat(1, variables)
        self.typical = Positive("typical", typical, learn=True)
        self.local = Coefficients(2 + axes, c, spread=0.1, error=0.5, gain=5)
        self.persistence = Positive("persistence", torch.full((k,), 1.5), learn=True)
        self.coupling = Coefficients(1, k * k, spread=0.05, error=0.1)
        self.mixture = Positive("mixture", torch.tensor([0.1, 1.0, 1.0]), learn=True)
        self.kinship = nn.Parameter(torch.eye(variables))

    def laws(self, draw: bool = False, generator: Randomness = None) -> Laws:
        """The best estimate of the laws, or a `draw` from their posterior. O(c^2) a map."""
        sets = [s(self.roughness, draw, generator) for s in (self.cycle, self.patterns, self.local)]
        season, patterns, logs = (torch.cat(sets) @ self.basis.mT).split([*map(len, sets)])
        season = season * self.scale + self.level * identity(len(season), season)[:, :1]
        if not draw:
            # The variance of small, brief features goes as std^2 / (lifetime length^2). Each factor
            # gets its posterior mean: the median would leave out the doubt in these maps.
            powers = logs.new_tensor([2, -1, *[-2] * len(self.period)]).unsqueeze(-1)
            logs = logs + powers / 2 * (
                self.local.variance(self.roughness) @ self.basis.square().mT
            )
        local = self.typical()[:, self.variable] * logs.exp()
        k = self.modes
        free = self.coupling(season.new_ones(()), draw, generator).view(k, k)
        free = self.persistence().sqrt() * (free + self.persistence().sqrt().diag())
        # With L L^T = I + B B^T, the step L^-1 B and the noise L^-1 keep a unit variance.
        eye = identity(k, free)
        shocks = torch.linalg.solve_triangular(cholesky(eye + free @ free.mT), eye, upper=False)
        std, patterns = local[0] * self.scale, patterns * self.scale
        unsure = (self.cycle, self.patterns)
        doubt = None if draw else torch.cat([s.variance(self.roughness) for s in unsure]).sum(0)
        return Laws(season, patterns, shocks @ free, shocks, std, -1 / local[1], local[2:], doubt)

    def divergence(self) -> Tensor:
        """How far the laws have moved from their prior, in nats."""
        maps = sum(s.divergence(self.roughness) for s in (self.cycle, self.patterns, self.local))
        return maps + self.coupling.divergence(self.roughness.new_ones(()))

    def climatology(self, rows: Tensor | int, laws: Laws | None = None) -> Tensor:
        """The seasonal mean (..., c) of the sea cells at `rows` (...)."""
        maps = (laws or self.laws()).season
        return self.season(torch.as_tensor(rows)).to(maps) @ maps

    def forward(self, x: Tensor, time: int = 0) -> Tensor:
        if x.shape[-1] != self.n:
            raise InputError(
                f"The state has {len(self.cells)} sea cells and {self.modes} modes, but got shape "
                f"{tuple(x.shape)}. `state_of` makes one from a complete field."
            )
        laws = self.laws()
        now, then = self.climatology(torch.tensor([time, time + 1]), laws).to(x)
        memory, transition, patterns = (
            part.to(x) for part in (laws.log_memory.exp(), laws.transition, laws.patterns)
        )
        values, amplitudes = x.split([len(self.cells), self.modes], -1)
        forcing = transition.mT @ patterns - patterns * memory
        values = torch.addcmul(amplitudes @ forcing + (then - memory * now), values, memory)
        return torch.cat([values, amplitudes @ transition.mT], -1)

    def state_of(self, values: Tensor, time: int = 0) -> Tensor:
        """The likeliest state (..., n) of complete fields `values` (..., m) at row `time`."""
        laws = self.laws()
        values = values[..., self.cells].to(laws.std)
        total = self.local_covariance(laws).double() + (laws.patterns.mT @ laws.patterns)
        weights = torch.linalg.solve(total, laws.patterns.mT.double()).to(values)
        return torch.cat([values, (values - self.climatology(time, laws)) @ weights], -1)

    @torch.no_grad()
    def equations(self) -> str:
        """What has been learned, in a few lines."""
        laws, periods = self.laws(), dict.fromkeys(period for period, _ in self.season.waves)
        cycles = [f"a {p}" if isinstance(p, str) else f"{p:g} rows" for p in periods]
        shares = (laws.patterns / self.scale).square().sum(-1)
        shares /= shares.sum() + (laws.std / self.scale).square().sum()
        lengths = " x ".join(f"{length:.1f}" for length in map(Tensor.median, laws.lengths))
        return (
            f"value = season + modes + local anomaly, in {len(self.cells):,} of {self.m:,} cells\n"
            f"season: {'cycles of ' + ' and '.join(cycles) if cycles else 'a constant mean'}\n"
            f"modes: {int((shares > 1e-3).sum())} of {self.modes} in use, with "
            f"{shares.sum():.0%} of the anomaly's variance\n"
            f"local anomaly: median lifetime {-1 / laws.log_memory.median():.1f} rows, "
            f"median lengths {lengths} cells"
        )

    def local_noise(self, laws: Laws, among: Tensor | slice = slice(None)) -> Tensor:
        """The covariance (p, p) of what is added to the local anomaly of the cells `among` (p,).

        The correlation is Paciorek and Schervish's, which stays positive whatever the lengths.
        """
        squares, overlap = laws.std.new_zeros(()), laws.std.new_ones(())
        renewed = (-torch.expm1(2 * laws.log_memory[among])).sqrt()
        size = laws.std[among] * renewed
        for at, length, period in zip(
            self.places[among].mT, laws.lengths[:, among], self.period, strict=True
        ):
            offset, half = at.unsqueeze(-1) - at, length.square() / 2
            inverse = (half.unsqueeze(-1) + half).reciprocal()
            if period is not None:  # a chord, which spans two dimensions
                offset = period / math.pi * torch.sin(math.pi * offset / period)
                overlap, size = overlap * inverse, size * length.sqrt()
            squares = torch.addcmul(squares, offset.square(), inverse)
            overlap, size = overlap * inverse, size * length.sqrt()
        r = (squares + 1e-12).sqrt()  # the root has no slope at zero
        own, rough, smooth = self.mixture() / self.mixture().sum()
        shape = rough * torch.exp(-r / 2) + smooth * (1 + 2 * r) * torch.exp(-2 * r)
        cov = shape * overlap.sqrt() * size * size.unsqueeze(-1)
        if len(self.kinship) > 1:
            rows = nn.functional.normalize(self.kinship, dim=-1)[self.variable[among]]
            cov = cov * (rows @ rows.mT)
        cov = cov + (cov.diagonal() * own / (1 - own)).diag()
        if laws.doubt is None:
            return cov
        patterns = self.basis[among] * (self.scale[among] * renewed).unsqueeze(-1)
        return torch.addmm(cov, patterns * laws.doubt, patterns.mT)

    def local_covariance(self, laws: Laws, among: Tensor | slice = slice(None)) -> Tensor:
        """The long-run covariance (p, p) of the local anomaly of the cells `among` (p,)."""
        decay = laws.log_memory[among]
        return self.local_noise(laws, among) / -torch.expm1(decay.unsqueeze(-1) + decay)

    def covariance(self, laws: Laws, rows: Tensor, cells: Tensor) -> Tensor:
        """The long-run covariance (p, p) of the values at sorted `rows` (p,) and `cells` (p,).

        `rows` count from 0. Costs O(p^2 k), whatever the size of the grid.
        """
        distinct, index = cells.unique(return_inverse=True)
        local = self.local_covariance(laws, distinct).index_select(0, index).mT
        local = local.index_select(0, index)
        groups = torch.bincount(rows).tolist()
        decay = laws.log_memory[cells].unsqueeze(-1)
        patterns = laws.patterns.mT[cells].split(groups)
        # Each row's values against those up to it, whose amplitudes are carried forward.
        strips, carried = [], patterns[0][:0]
        for own in patterns:
            carried = torch.cat([carried @ laws.transition.mT, own])
            strips.append(nn.functional.pad(own @ carried.mT, (0, len(rows) - len(carried))))
        lags = (rows.unsqueeze(-1) - rows).clamp(min=0).to(decay)
        lower = torch.addcmul(torch.cat(strips), local, (decay * lags).exp()).tril()
        return lower + lower.tril(-1).mT

    @torch.no_grad()
    def start(self, y: Tensor) -> None:
        """Make a first guess from the record `y` (T, m): regressions, then principal patterns."""
        y = y[:, self.cells].double()
        seen, same = (~y.isnan()).double(), self.variable.unsqueeze(-1) == self.variable
        distances = Points(self.places, self.period).distances().double()
        links = torch.exp(1 - distances.square()) * same
        roughness, basis = laplacian_basis(links)
        features = self.season(torch.arange(len(y))).to(y)

        def pooled(values: Tensor) -> Tensor:
            return (values.nansum(0) @ same.double()) / (seen.sum(0) @ same.double()).clamp(min=1)

        # From whole variables down to single cells, each fitting what the one before has left.
        level, season = pooled(y), y.new_zeros(self.season.size, len(self.cells))
        grams = torch.einsum("tc,tf,tg->cfg", seen, features, features).flatten(1)
        for weights in (same.double(), links, identity(len(links), links)):
            left = (y - level - features @ season).nan_to_num()
            gram = (weights @ grams).unflatten(1, (len(season), -1)) + identity(len(season), y)
            season += torch.linalg.solve(gram, weights @ left.mT @ features).mT
            if weights is links:  # single cells would fit the anomalies too
                anomaly = y - level - features @ season
        left = y - level - features @ season
        scale = (pooled(anomaly.square()) * pooled(left.square())) ** 0.25
        scale = torch.maximum(scale, 1e-6 * level.abs()).masked_fill((scale == 0) & (level == 0), 1)
        wide = torch.exp(-distances.square() / 4) * same
        filled = (left / scale).nan_to_num() @ wide / (seen @ wide + 0.5)
        _, sizes, patterns = torch.linalg.svd(filled / len(y) ** 0.5, full_matrices=False)
        leading = y.new_zeros(self.modes, len(links))
        leading[: len(sizes)] = (sizes.unsqueeze(-1) * patterns)[: self.modes]
        self.cycle.start(season / scale @ basis)
        self.patterns.start(leading @ basis)
        self.basis, self.roughness = basis.to(self.basis), roughness.to(self.basis)
        self.level, self.scale = level.to(self.basis), scale.to(self.basis)
