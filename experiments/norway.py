"""COVID-19 in Norway, spring 2020: ESMDA fits an age-structured SEIR model, and forecasts.

    python -m experiments.norway FOLDER

FOLDER holds corona.in, agegroups.in, pfactors.in and Rmatrix_01.in, the Norwegian input files of
https://github.com/geirev/EnKF_seir (MIT licence). They do not come with hybrida.

Under the published set-up even the exact posterior mode misses the counts by 2 errors. --revised
lets the fatality rate drift, and makes half of the error variance independent from day to day.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

import hybrida as hd
from experiments.fans import draw_fan
from experiments.reporting import print_table, save_figure
from hybrida.data import read

FILES = ("corona.in", "agegroups.in", "pfactors.in", "Rmatrix_01.in")
START = np.datetime64("2020-03-01")
LOCKDOWN = 14  # 15 March, in days from the start
HORIZON = 30
PRIORS = {  # mean and standard deviation
    "exposed_at_start": (155.0, 15.5),
    "infectious_at_start": (65.0, 6.5),
    "incubation": (5.5, 0.5),
    "infectious": (3.8, 0.4),
    "mild_recovery": (14.0, 1.4),
    "severe_recovery": (5.0, 0.5),
    "to_hospital": (6.0, 0.6),
    "to_death": (16.0, 1.6),
    "fatal_rate": (0.007, 0.001),
    "severe_rate": (0.039, 0.004),
}


@dataclass(frozen=True)
class Country:
    """The daily `counts` (days, 2) of the dead and the hospitalised, and the tables by age."""

    counts: Tensor
    tables: dict[str, np.ndarray]

    @classmethod
    def load(cls, folder: Path) -> "Country":
        names = ["date", "dead", "hospital", "cases"]
        record = read(folder / FILES[0], names=names, variables=names[1:3], missing=0)
        silent = int((record.times[0] - START) / np.timedelta64(1, "D"))
        counts = np.vstack([np.full((silent, 2), np.nan), record.values])
        population = np.loadtxt(folder / FILES[1], usecols=1)
        columns = range(1, len(population) + 1)
        (severe, fatal), contacts = (
            np.loadtxt(folder / name, skiprows=1, usecols=columns) for name in FILES[2:]
        )
        tables = {"population": population, "contacts": contacts}
        return cls(torch.tensor(counts), tables | {"severe_by_age": severe, "fatal_by_age": fatal})

    def simulate(self, parameters: Tensor, days: int) -> Tensor:
        """The counts (..., days, 2) that `parameters` (..., n) give."""
        constants, reproduction, fatality = unpack(parameters)
        seeds = constants.pop("exposed_at_start"), constants.pop("infectious_at_start")
        model = hd.models.SEIR(reproduction=reproduction, **self.tables, **constants)
        x = model.initial(*seeds)
        counts = [model.reported(x)]
        for day in range(days - 1):
            today = {"fatal_rate": constants["fatal_rate"] * fatality[..., day]}
            x = torch.func.functional_call(model, today, (x, day))
            counts.append(model.reported(x))
        return torch.stack(counts, dim=-2)


def unpack(parameters: Tensor) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """The constants (...) of `PRIORS`; and for each day, R and a factor on the fatality rate."""
    constants = dict(zip(PRIORS, parameters[..., : len(PRIORS)].unbind(-1), strict=True))
    reproduction, fatality = parameters[..., len(PRIORS) :].chunk(2, dim=-1)
    return constants, reproduction, fatality


def error_std(counts: Tensor) -> Tensor:
    return (0.05 * counts.nan_to_num()).clamp(4, 6)


@dataclass(frozen=True)
class Setup:
    """A fit to the first `days` counts of `country`, with parameters for `total` days."""

    country: Country
    days: int
    total: int
    revised: bool = False

    @property
    def n(self) -> int:
        return len(PRIORS) + 2 * self.total

    @property
    def y(self) -> Tensor:
        return self.country.counts[: self.days].flatten()

    def forward(self, parameters: Tensor) -> Tensor:
        return self.country.simulate(parameters, self.days).flatten(-2)

    def noise(self) -> hd.Covariance:
        """Errors last about 10 days within a series, and the two series are independent."""
        lasting = hd.Kernel(hd.Grid((self.days,)), 10.0, kind="exponential")
        correlation = lasting.dense(self.y)
        if self.revised:
            correlation = (correlation + torch.eye(self.days)) / 2
        std = error_std(self.y)
        return hd.Dense(torch.kron(correlation, torch.eye(2).to(std)) * torch.outer(std, std))

    def prior(self, white: Tensor) -> Tensor:
        """Log-normal, of the published means and standard deviations, from `white` (..., n)."""
        daily = [*[(4.5, 0.2)] * LOCKDOWN, *[(0.8, 0.15)] * (self.total - LOCKDOWN)]
        daily += [(1.0, 0.5 if self.revised else 0.0)] * self.total
        mean, std = white.new_tensor([*PRIORS.values(), *daily]).T
        _, quick, slow = unpack(white)
        days = hd.Grid((self.total,))
        series = hd.Kernel(days, 3.0).colour(quick), hd.Kernel(days, 30.0).colour(slow)
        var = (std / mean).square().log1p()
        normal = torch.cat([white[..., : len(PRIORS)], *series], dim=-1)
        return mean * (normal * var.sqrt() - var / 2).exp()

    def fit(self, members: int, steps: int, seed: int) -> tuple[Tensor, Tensor]:
        """The prior and the posterior parameters (members, n)."""
        generator = torch.Generator().manual_seed(seed)
        prior = self.prior(torch.randn(members, self.n, generator=generator, dtype=torch.float64))
        method = hd.ESMDA(steps, bounds=(0, None))
        return prior, method(self.forward, prior, self.y, self.noise(), generator=generator)

    def mode(self) -> Tensor:
        """The most probable parameters (1, n), by Gauss-Newton: a check that needs no ensemble."""
        observation = hd.Observation.of(self.y, self.noise())
        white, eye = self.y.new_zeros(1, self.n), torch.eye(self.n).to(self.y)
        for _ in range(20):
            nearby = self.prior(torch.cat([white, white + 1e-6 * eye]))
            departures = observation.departures(self.forward(nearby))
            slopes = (departures[1:] - departures[0]) / 1e-6
            gradient = white[0] + slopes @ departures[0]
            white = white - 0.6 * torch.linalg.solve(eye + slopes @ slopes.T, gradient)
        return self.prior(white)


def misses(predicted: Tensor, counts: Tensor) -> Tensor:
    """The RMS (2,) by which the ensemble's mean misses `counts`, in observation errors."""
    return ((predicted.mean(0) - counts) / error_std(counts)).square().nanmean(0).sqrt()


def plot(counts: Tensor, predicted: Tensor, reproduction: Tensor, name: str) -> None:
    dates = START + np.arange(predicted.shape[1])
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), sharex=True)
    labels = ("Deaths so far", "In hospital", "Reproduction number R")
    for ax, members, label in zip(axes, [*predicted.unbind(-1), reproduction], labels, strict=True):
        draw_fan(ax, dates, members, "posterior")
        ax.axvline(dates[len(counts) - 1], color="0.4", linestyle=":", label="forecast begins")
        ax.set(xlabel="2020", ylabel=label)
    for ax, series in zip(axes, counts.T, strict=False):
        ax.plot(dates[: len(series)], series, "k.", markersize=3, label="reported")
    axes[2].axhline(1, color="k", linewidth=0.6)
    axes[2].xaxis.set(
        major_locator=mdates.MonthLocator(), major_formatter=mdates.DateFormatter("%-d %b")
    )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save_figure(figure, name)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--members", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--revised", action="store_true")
    options = parser.parse_args()
    if absent := [name for name in FILES if not (options.folder / name).is_file()]:
        parser.error(f"{options.folder} lacks {', '.join(absent)}.\n\n{__doc__}")
    country = Country.load(options.folder)
    counts = country.counts
    days, total = len(counts), len(counts) + HORIZON
    setup = Setup(country, days, total, options.revised)
    began, cpu = time.perf_counter(), time.process_time()
    prior, posterior = setup.fit(options.members, options.steps, options.seed)
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    _, reproduction, fatality = unpack(posterior)
    after = reproduction[:, LOCKDOWN:days]
    daily, average = after.mean(0), after.mean(1)
    rows = []
    for name, each in {"prior": prior, "ESMDA": posterior, "exact mode": setup.mode()}.items():
        dead, ill = misses(country.simulate(each, days), counts)
        rows.append((name, f"{dead:.2f}", f"{ill:.2f}"))
    print_table(["RMS miss, in observation errors (aim: 1.5)", "Deaths", "Hospital"], rows)
    print(
        f"R before 15 March: {reproduction[:, :LOCKDOWN].mean():.2f}. After: {average.mean():.3f} "
        f"± {average.std():.3f}; daily means from {daily.min():.2f} to {daily.max():.2f}, below 1 "
        f"on {int((daily < 1).sum())} of {len(daily)} days.\n"
        f"{len(posterior)} members, {options.steps} steps: {seconds:.0f} s ({cpu:.0f} s of CPU)."
    )
    rows = [
        (name, f"{mean:g} ± {std:g}", f"{draws.mean():.3g} ± {draws.std():.2g}")
        for (name, (mean, std)), draws in zip(PRIORS.items(), posterior.T, strict=False)
    ]
    print_table(["Parameter", "Prior", "Posterior"], rows)
    if options.revised:
        print("Factor on the fatality rate, every 15 days:", fatality.mean(0)[:days:15].numpy())
    name = "norway_revised" if options.revised else "norway"
    plot(counts, country.simulate(posterior, total), reproduction, name)


if __name__ == "__main__":
    main()
