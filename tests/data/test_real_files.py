"""Real measurements, against figures read off the files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hybrida import InputError
from hybrida.data import read, sample_path

OUTSIDE = Path(__file__).parents[3] / "shared" / "data"
outside = pytest.mark.skipif(
    not OUTSIDE.is_dir(), reason="these files may not ship with the project"
)


def test_samples():
    nile, laser = read(sample_path("nile")), read(sample_path("laser"))
    assert (nile.names, nile.times[0], nile.values.sum()) == (("volume",), 1871, 91935)
    assert (laser.values.shape, (laser.values == 255).sum()) == ((10093, 1), 12)
    with pytest.raises(InputError, match="laser, nile"):
        sample_path("rhine")


@outside
def test_lynx_and_hare():
    record = read(OUTSIDE / "hudson-bay-lynx-hare.csv")
    assert record.names == ("Lynx", "Hare")
    assert_array_equal(record.times, np.arange(1900, 1921))
    assert_array_equal(record.values[[0, -1]], [[4, 30], [8.6, 24.7]])


@outside
def test_climate_indices():
    expected = pd.read_csv(OUTSIDE / "nino_ml.csv", index_col=0, parse_dates=True).asfreq("MS")
    record = read(OUTSIDE / "nino_ml.csv")
    assert_array_equal(record.times, expected.index)
    assert_array_equal(record.values, expected)


@outside
def test_norway():
    names = ["date", "deaths", "hospital", "cases"]
    record = read(OUTSIDE / "norway" / "corona.in", names=names, missing=0)
    assert_array_equal(record.times, pd.date_range("2020-03-09", "2020-06-02"))
    assert_array_equal(record.values[[0, -1]], [[np.nan, 2, 228], [237, 32, 8446]])
