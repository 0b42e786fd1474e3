import numpy as np
import pytest

from experiments import real


def test_a_perfect_forecast_correlates_fully_at_every_lead_and_a_late_one_does_not():
    observed = np.random.default_rng(0).standard_normal(200)
    ahead = np.stack([np.roll(observed, -lead) for lead in range(1, 14)], -1)
    assert list(real.correlations(ahead, observed, 50).values()) == pytest.approx([1] * 4)
    assert max(real.correlations(np.roll(ahead, 1, 0), observed, 50).values()) < 0.8


@pytest.mark.parametrize("name", real.STUDIES)
def test_a_study_rewrites_its_own_table_and_nothing_else(name):
    page = real.PAGE.read_text(encoding="utf-8")
    changed = real.with_table(page, name, "| new |")
    assert (
        changed.count("| new |") == 1 and changed.count("| Model |") == page.count("| Model |") - 1
    )
    prose = [[line for line in text.splitlines() if line[:1] != "|"] for text in (page, changed)]
    assert prose[0] == prose[1]
