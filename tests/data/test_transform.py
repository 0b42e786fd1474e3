"""Bounded variables and angles go to a working space, and come back inside their range."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hybrida import InputError
from hybrida.data import read

RNG = np.random.default_rng(0)
RAIN = RNG.gamma(0.8, 5, 300) * (RNG.random(300) < 0.5)
CASES = {
    "zeros": (RAIN, [0, None]),
    "upper": (7 - RAIN, [None, 7]),
    "both": (RNG.normal(70, 40, 300).clip(0, 100), [0, 100]),
    "tiny": (1e-20 * RAIN, [0, None]),
    "offset": (1e9 + RAIN, [1e9, None]),
    "all on the bound": (np.zeros(9), [0, 1]),
}


def bounded(values, ends, **columns):
    frame = pd.DataFrame({"free": -3.0, "v": values, **columns})
    return read(frame, time=False, bounds={"v": ends})


@pytest.mark.parametrize(("values", "ends"), CASES.values(), ids=CASES)
def test_values_on_a_bound_are_ordinary_and_come_back(values, ends):
    record = bounded(np.append(values, np.nan), ends)
    z = record.transformed().values
    assert np.nanmax(np.abs(z[:, 1] - np.nanmean(z[:, 1]))) <= 4 * np.nanstd(z[:, 1]) + 1e-9
    assert_allclose(
        record.transform.inverse(z),
        record.values,
        1e-12,
        1e-9 * np.ptp(values) + 1e-30 + 1e-15 * (np.ptp(values) == 0),
    )
    extreme = record.transform.inverse(np.array([[0, -1e4], [0, 1e4]]))[:, 1]
    assert np.isfinite(extreme).all() and (extreme == extreme.clip(*ends)).all()


@pytest.mark.parametrize("case", ["zeros", "upper", "both"])
def test_the_summary_matches_a_large_sample(case):
    record = bounded(*CASES[case])
    mean, std = record.transformed().values[:6], np.full((6, 2), 0.7)
    draws = record.transform.inverse(
        mean + std * np.random.default_rng(1).normal(size=(200_000, 1, 1))
    )
    found, scale = record.transform.summarize(mean, std), draws.std(0)
    expected = [draws.mean(0), scale, *np.quantile(draws, [0.025, 0.975], axis=0)]
    for suffix, value in zip(("", "_std", "_low", "_high"), expected, strict=True):
        assert_allclose(found[suffix] / scale, value / scale, atol=0.04)
    names = {*record.rows(slice(6)).to_dataset(found)}
    assert names == {"free", "free_std", "v", "v_std", "v_low", "v_high"}


def test_far_from_the_bound_it_is_log_normal():
    record = bounded(np.exp(np.linspace(-14, 6, 50)), [0, None], v_std=1e-3, free_std=2.0)
    found = record.transform.summarize([[1.0, 3]], [[2.0, 1.5]])
    assert_allclose(found[""], [[1, np.exp(3 + 1.5**2 / 2)]], rtol=1e-6)
    assert_allclose(found["_std"], [[2, found[""][0, 1] * np.expm1(1.5**2) ** 0.5]], rtol=1e-4)
    assert_allclose(record.transformed().errors[-1], [2, 1e-3 / np.exp(6)], rtol=1e-6)


def test_the_error_of_a_zero_spans_what_it_does_in_the_data_s_units():
    record = bounded(RAIN, [0, None], v_std=0.5, free_std=1.0)
    working, row = record.transformed(), np.argmin(RAIN)
    assert_allclose(record.transform.inverse(working.values + working.errors)[row, 1], 0.5)


def test_a_run_keeps_its_transform_and_its_bounds(read_text):
    whole = bounded(RAIN, [0, None])
    trained = whole.with_transform_of(whole.rows(slice(100)))
    assert trained.bounds == bounded(RAIN[:100], [0, None]).bounds != whole.bounds
    layout = json.loads(json.dumps(trained.layout(), allow_nan=False))
    record = read(pd.DataFrame({"V": RAIN[:3], "free": 1.0}), time=False).conform(layout)
    assert_array_equal(record.transformed().values[:, 1], trained.transformed().values[:3, 1])
    with pytest.raises(InputError, match=r"obs.csv: 'v' is -0.5 at t 8, outside its bounds \[0,"):
        read_text("t,v,free\n7,1,1\n8,-0.5,1\n").conform(layout)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"v": [0, 1]}}, "obs.csv: 'v' is 2 at t 8, outside"),
        ({"bounds": {"w": [0, 1]}}, "obs.csv: data.bounds names 'w'"),
        ({"bounds": {"v": [3, 0]}}, r"must be \[lowest, highest\]"),
        ({"bounds": {"v": 0}}, r"must be \[lowest, highest\]"),
        ({"bounds": [0, None]}, "goes by variable"),
        ({"bounds": {"v": [0, 9]}, "angles": "v"}, "Choose one"),
        ({"angles": {"v": 0}}, "period of 'v'"),
    ],
)
def test_mistakes_are_named(read_text, options, message):
    with pytest.raises(InputError, match=message):
        read_text("t,v\n7,1\n8,2\n", **options)


@pytest.mark.parametrize(
    ("values", "angles", "period"),
    [
        ([359, 1], ["v"], 360),
        ([179, -179], "v", 360),
        ([6.2, 0.1], ["v"], 2 * np.pi),
        ([23, 1], {"v": 24}, 24),
    ],
)
def test_an_angle_averages_the_short_way_round_and_keeps_its_range(values, angles, period):
    record = read(pd.DataFrame({"v": np.array(values, float)}), angles=angles)
    z = record.transformed().values
    assert record.transform.periods == {0: period}
    assert_allclose(z[1] - z[0], values[1] - values[0] + period)
    assert_allclose(record.transform.inverse(z + 3 * period)[:, 0], values)
