"""`hybrida update` on large synthetic oceans, and a model of its cost.

python -m experiments.update_scale [large] [fit]

`large` has 10 million variables, 40 members and 100,000 observations, and needs 7 GB of disk in
the temporary folder. `fit` fits the cost to other sizes, and tries it on `large`.
"""

import json
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.optimize import nnls
from scipy.spatial import cKDTree
from torch.nn.functional import interpolate

from experiments.measuring import in_fresh_process, peak_gigabytes, product_flops, share_of_peak
from experiments.reporting import print_table
from hybrida.app.cli import main as hybrida
from hybrida.core.geometry.sphere import cartesian

ERRORS = {"temp": 0.5, "ssh": 0.05}


class Ocean(NamedTuple):
    """A global grid of `step` degrees: temperature and salinity on `levels`, and sea level."""

    step: float
    levels: int
    members: int
    observations: int
    half_width: float

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The latitudes and longitudes."""
        return np.arange(self.step / 2 - 90, 90, self.step), np.arange(0, 360, self.step)

    @property
    def sea(self) -> np.ndarray:
        """(lat, lon), about 70% of the cells."""
        lat, lon = map(np.radians, self.axes)
        return np.outer(np.cos(2 * lat + 0.4), np.sin(3 * lon)) < 0.25

    def draw(self, seed: int) -> xr.Dataset:
        """One state: three smooth patterns, which all fields and levels mix in their own shares."""
        (lat, lon), depth = self.axes, np.geomspace(5, 4000, self.levels)
        coarse = torch.randn(1, 3, 30, 60, generator=torch.Generator().manual_seed(seed))
        patterns = interpolate(coarse, (len(lat), len(lon)), mode="bicubic")[0].numpy()
        patterns[:, ~self.sea] = np.nan
        modes = np.cos(np.outer(np.linspace(0, np.pi, self.levels), range(3))).astype("f4")
        dims = ("depth", "lat", "lon")
        fields = {
            "temp": (dims, 10 + np.tensordot(modes, patterns, 1)),
            "salt": (dims, 35 + np.tensordot(modes * np.float32([0.2, -0.1, 0.1]), patterns, 1)),
            "ssh": (dims[1:], 0.1 * patterns[0]),
        }
        return xr.Dataset(fields, {"depth": depth, "lat": lat, "lon": lon})


class Size(NamedTuple):
    """What the cost depends on. `nearby` is the mean number of observations in a column's reach."""

    variables: float
    columns: float
    members: float
    observations: float
    nearby: float

    @property
    def work(self) -> list[float]:
        """The terms of the time: starting, files, the search, the products and the roots."""
        n, c, k, _, p = self
        return [1, n * k, c * p, c * p * k, c * k**2]

    @property
    def held(self) -> list[float]:
        """The terms of the memory: libraries and a chunk, a member, and the predictions."""
        return [1, self.variables, self.members * self.observations]


LARGE = Ocean(0.5, 28, 40, 100_000, 200)
FITTED = [
    Ocean(3, 5, 20, 20_000, 450),
    Ocean(3, 28, 40, 20_000, 450),
    Ocean(3, 56, 100, 20_000, 450),
    Ocean(3, 56, 100, 150_000, 400),
    Ocean(3, 5, 100, 150_000, 150),
    Ocean(1.5, 5, 40, 100_000, 450),
    Ocean(1, 5, 10, 100_000, 450),
    Ocean(1, 56, 20, 20_000, 300),
    Ocean(0.25, 56, 4, 150_000, 60),
]
ESTIMATED = [Size(80e6, 80e6 / 113, 100, 150_000, nearby) for nearby in (50, 750)]
"""Like TOPAZ in Evensen's chapter 16, with its 50 observations for a column, and with more."""


def prepare(ocean: Ocean, folder: Path) -> Size:
    """Write the members, and observations of a truth that is drawn like them."""
    for member in range(ocean.members):
        ocean.draw(1 + member).to_netcdf(folder / f"member_{member:03}.nc")
    truth, rng, m = ocean.draw(0), np.random.default_rng(0), ocean.observations
    rows, columns = np.nonzero(ocean.sea)
    lat, lon = ocean.axes[0][rows], ocean.axes[1][columns]
    area = np.cos(np.radians(lat))
    cell, level = rng.choice(len(lat), m, p=area / area.sum()), rng.integers(ocean.levels, size=m)
    deep, at = rng.random(m) < 0.5, (rows[cell], columns[cell])
    error = np.where(deep, ERRORS["temp"], ERRORS["ssh"])
    value = np.where(deep, truth.temp.values[level, *at], truth.ssh.values[at])
    table = {"variable": np.where(deep, "temp", "ssh"), "lat": lat[cell], "lon": lon[cell]}
    table |= {"depth": truth.depth.values[level] * deep, "value": rng.normal(value, error)}
    pd.DataFrame(table | {"error": error}).to_csv(folder / "obs.csv", index=False)
    points = cartesian(lat, lon).numpy()
    sample = points[rng.integers(len(lat), size=5000)]
    nearby = cKDTree(points[cell]).query_ball_point(
        sample, 2 * ocean.half_width, return_length=True
    )
    return Size(len(lat) * (2 * ocean.levels + 1), len(lat), ocean.members, m, nearby.mean())


def update(ocean: Ocean, folder: Path) -> tuple[float, float]:
    """The CPU seconds of the whole process, imports included, and its peak memory."""
    keys = [f"members='{folder}'", f"data.path='{folder}/obs.csv'", f"out='{folder}/out'"]
    with redirect_stdout(sys.stderr):
        if hybrida(["update", *keys, f"half_width={ocean.half_width}"]):
            raise RuntimeError("The update failed.")
    return time.process_time(), peak_gigabytes()


def errors(ocean: Ocean, folder: Path) -> list[float]:
    """The RMS error of the mean of the members in `folder`, for each field."""
    total, truth = 0, ocean.draw(0).astype(float)
    for path in folder.glob("*.nc"):
        total = total + (xr.load_dataset(path) - truth) / ocean.members
    return [float((total[name] ** 2).mean() ** 0.5) for name in truth]


def efficiency(size: Size, seconds: float) -> str:
    """The share of the peak that `LARGE` reaches, counted on a tenth as many rows and columns."""
    coarse = LARGE._replace(step=5, observations=1000, half_width=2000)  # as many within reach
    with tempfile.TemporaryDirectory() as name:
        columns = prepare(coarse, Path(name)).columns
        flops = product_flops(lambda: update(coarse, Path(name)))
    return share_of_peak(flops * size.columns / columns, seconds)


def measure(ocean: Ocean, scored: bool = False) -> tuple[Size, float, float]:
    """The size, seconds and gigabytes of one update, whose files are then removed."""
    with tempfile.TemporaryDirectory() as name:
        size = in_fresh_process(prepare, ocean, folder := Path(name))
        seconds, gigabytes = in_fresh_process(update, ocean, folder)
        metrics = json.loads((folder / "out" / "metrics.json").read_text())
        assert metrics["variables"] == size.variables
        assert metrics["temp/used"] + metrics["ssh/used"] == size.observations
        if scored:
            found = [in_fresh_process(errors, ocean, each) for each in (folder, folder / "out")]
            rows = zip(("temp", "salt", "ssh"), *np.round(found, 4), strict=True)
            print_table(("Field", "RMSE before", "RMSE after"), rows)
            print("Matrix products:", in_fresh_process(efficiency, size, seconds))
    return size, seconds, gigabytes


def fitted(terms: list[list[float]], measured: list[float]) -> np.ndarray:
    """The coefficients, none below zero, with the least relative error."""
    relative = np.array(terms) / np.array(measured)[:, None]
    return nnls(relative / relative.max(0), np.ones(len(measured)))[0] / relative.max(0)


def main(parts: list[str]) -> None:
    runs = [measure(ocean) for ocean in FITTED] if "fit" in parts else []
    others = [measure(LARGE, scored=True)] if "large" in parts else []
    header = [*map(str.capitalize, Size._fields), "Seconds", "Peak GB"]
    rows = [[*(f"{x:,.0f}" for x in s), f"{t:.1f}", f"{gb:.2f}"] for s, t, gb in runs + others]
    if runs:
        sizes, seconds, gigabytes = map(list, zip(*runs, strict=True))
        work = fitted([size.work for size in sizes], seconds)
        held = fitted([size.held for size in sizes], gigabytes)
        print("Seconds for each term:", work, "\nGB for each term:", held)
        rows += [[*(f"{x:,.0f}" for x in size), "-", "-"] for size in ESTIMATED]
        for row, size in zip(rows, [*sizes, *(run[0] for run in others), *ESTIMATED], strict=True):
            row += [f"{work @ size.work:,.1f}", f"{held @ size.held:.2f}"]
        header += ["Model, s", "Model, GB"]
    print_table(header, rows)


if __name__ == "__main__":
    main(sys.argv[1:] or ["large", "fit"])
