"""Time and peak memory of `hybrida.data.read` at one and at ten million values.

    python experiments/reading.py [--values 1000000 10000000]

Each file is read in a fresh process. Memory is the rise of that process's resident peak over its
size after the imports, as Linux reports it.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hybrida.data import read

PLACES = 100
FILES = ("wide.csv", "decimal-comma.csv", "long.csv", "column.csv", "map.nc", "array.npy")


def save(path: Path, values: np.ndarray) -> None:
    """Write `values` (T, PLACES) in the form that the name of `path` says."""
    times = pd.date_range("2000-01-01", periods=len(values), freq="h", name="time")
    frame = pd.DataFrame(values, times, [f"s{place}" for place in range(PLACES)])
    match path.name:
        case "wide.csv":
            frame.to_csv(path)
        case "decimal-comma.csv":
            frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
        case "long.csv":
            frame.index = frame.index.astype(str)
            frame.melt(var_name="station", ignore_index=False).to_csv(path)
        case "column.csv":
            pd.Series(values.ravel(), name="x").to_csv(path, index=False)
        case "map.nc":
            coords = {"time": times, "lat": np.arange(10.0), "lon": np.arange(10.0)}
            xr.DataArray(values.reshape(-1, 10, 10), coords, name="u").to_netcdf(path)
        case "array.npy":
            np.save(path, values)


def resident(key: str) -> float:
    """VmRSS (now) or VmHWM (the peak) of this process, in MB."""
    return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def measure(path: Path) -> tuple[float, float, float]:
    """The CPU seconds and megabytes that reading takes, and the sum of the values read."""
    before, start = resident("VmRSS"), time.process_time()
    record = read(path)
    return time.process_time() - start, resident("VmHWM") - before, record.values.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, nargs="+", default=[10**6, 10**7])
    print(f"{'file':<18}{'values':>12}{'file MB':>9}{'CPU s':>8}{'peak MB':>9}")
    for name in FILES:
        for count in parser.parse_args().values:
            values = np.random.default_rng(0).normal(size=(count // PLACES, PLACES)).round(4)
            with tempfile.TemporaryDirectory() as folder:
                save(path := Path(folder) / name, values)
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    seconds, peak, total = pool.apply(measure, [path])
                np.testing.assert_allclose(total, values.sum())
                size = path.stat().st_size / 1e6
            print(f"{name:<18}{count:>12,}{size:>9.0f}{seconds:>8.2f}{peak:>9.0f}", flush=True)


if __name__ == "__main__":
    main()
