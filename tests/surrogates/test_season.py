import cftime
import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.surrogates import Season

DAY = 86400.0


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize("later", [1, 237, 4000, 90001])
def test_a_later_start_continues_the_season(calendar, later):
    first, then = cftime.num2date([0, 6 * later], "hours since 1959-02-27 03:00", calendar)
    season = Season(["year", "day"], 2, DAY / 4, "seconds", first, calendar)
    expected = season(later + torch.arange(5))
    season.start_at(then)
    assert_close(season(torch.arange(5)), expected)


def test_a_month_is_the_same_wherever_it_is_stamped():
    start, end = (Season(["year"], 3, 1, "months", day) for day in ("1991-01-01", "2020-03-31"))
    assert_close(start(torch.tensor(2)), end(torch.tensor(0)))


def test_features_are_orthonormal_over_a_period_and_resolved_by_the_step():
    features = Season([5], harmonics=9, step=0.5, first=3.2)(torch.arange(5))
    assert_close(features.mT @ features / 5, torch.eye(5, dtype=torch.float64))


def test_a_year_needs_dates():
    with pytest.raises(hd.InputError, match="number of rows"):
        Season(["year"])
