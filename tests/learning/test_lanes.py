import torch
from hypothesis import given
from hypothesis import strategies as st

from hybrida import Rows
from hybrida.learning.lanes import Lanes


@given(
    st.integers(12, 300),
    st.integers(1, 9),
    st.integers(1, 8),
    st.integers(0, 40),
    st.integers(0, 2),
)
def test_a_pass_runs_on_without_a_break_and_scores_no_row_twice(times, count, rows, warm_up, ahead):
    lanes = Lanes(Rows(torch.arange(times).unsqueeze(-1)), count, rows, warm_up, ahead)
    stretches = [lanes[lanes.per_pass + k] for k in range(lanes.per_pass)]
    assert [s.lead_in is not None for s in stretches] == [True] + [False] * (lanes.per_pass - 1)
    assert all(s.time == s.rows.y[0, 0, 0] and len(s.rows) == rows + ahead for s in stretches)
    scored = torch.cat([s.rows.y[:, :rows, 0] for s in stretches], dim=1)
    assert (torch.cat([stretches[0].lead_in.y[..., 0], scored], dim=1).diff() == 1).all()
    assert len(scored.unique()) == scored.numel()
