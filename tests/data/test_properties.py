"""Write, read, compare."""

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from hybrida.data import read, write

NUMBERS = st.floats(-1e15, 1e15, allow_subnormal=False) | st.just(np.nan)
NAMES = st.text("abcé水 /.,;'\"(%", max_size=6).map(
    lambda text: " ".join(f"v{text}w".split())  # a run of spaces counts as one
)


@st.composite
def tables(draw):
    """A regular table, and the rows of it, in some order, that a file holds."""
    names = draw(st.lists(NAMES, min_size=1, max_size=4, unique=True))
    length = draw(st.integers(5, 12))
    values = draw(arrays(float, (length, len(names)), elements=NUMBERS))
    start = draw(st.dates(pd.Timestamp("1850").date(), pd.Timestamp("2100").date()))
    freq = draw(st.sampled_from(["MS", "ME", "D", "3h", None]))
    times = pd.date_range(start, periods=length, freq=freq) if freq else np.arange(length) / 4
    skipped = list(draw(st.sets(st.integers(3, length - 2))))
    values[skipped] = np.nan
    frame = pd.DataFrame(values, pd.Index(times, name="time"), names)
    return frame, draw(st.permutations(np.delete(np.arange(length), skipped)))


@given(
    table=tables(),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    absent=st.sampled_from(["", "NaN", "N/A"]),
)
def test_wide_table(tmp_path_factory, table, marks, encoding, absent):
    (frame, rows), path = table, tmp_path_factory.getbasetemp() / "wide.csv"
    frame.iloc[rows].to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, na_rep=absent)
    record = read(path, missing=[], decimal=marks[1])
    assert record.names == tuple(frame)
    assert_array_equal(record.times, frame.index)
    assert_allclose(record.values, frame, rtol=1e-12)


@given(table=tables())
def test_long_table_and_its_netcdf_output(tmp_path_factory, table):
    (frame, rows), folder = table, tmp_path_factory.getbasetemp()
    frame.iloc[rows].melt(var_name="site", ignore_index=False).to_csv(folder / "long.csv")
    record = read(folder / "long.csv", missing=[])
    assert_allclose(record.values, frame[list(record.names)], rtol=1e-12)
    write(record.to_dataset({"": record.values}), folder / "long.nc")
    assert read(folder / "long.nc", missing=[]).digest() == record.digest()


@given(
    values=arrays(float, (3, 2, 4), elements=NUMBERS),
    dims=st.permutations(["time", "lat", "lon"]),
    cells=st.permutations(range(4)),
    west=st.integers(-180, 359),
    width=st.sampled_from([0.1, 30.0, 90.0]),
    seam=st.sampled_from([0, 180]),
)
def test_map(tmp_path_factory, values, dims, cells, west, width, seam):
    coords = {"time": [0, 1, 2], "lat": [5, -5], "lon": west + width * np.arange(4)}
    first = xr.DataArray(values, coords, name="u")
    other = (
        first.assign_coords(lon=(first.lon + seam) % 360 - seam).isel(lon=cells).transpose(*dims)
    )
    path = tmp_path_factory.getbasetemp() / "map.nc"
    other.to_netcdf(path)
    trained = read(first, missing=[])
    record = read(path, missing=[]).conform(trained.layout())
    assert_array_equal(record.values, trained.values)
    xr.testing.assert_identical(record.label(record.values), other)
