"""The tutorials run, and what their text concludes still holds. Run by `make notebooks`."""

import json
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# Each is run as a last cell, with the notebook's own variables.
CONCLUSIONS = {
    "1_kalman_to_enkf": """
plain, local = scores.values()
assert best < plain[-1].error.mean() < 1.1 * best
assert plain[0].ratio.mean() < 0.5 and local[0].error.mean() < plain[0].error.mean() / 2
assert slopes[0.8] > 0 > slopes[1.2]
""",
    "2_enkf_and_4dvar": """
def error(states): return hd.scores.rmse(states, truth, 16).mean()
assert all(error(e.mean) < error(e.filter_mean) < 0.7 * error(y) for e in estimates.values())
enkf, var4d, ienks = (error(e.filter_mean) for e in estimates.values())
assert 2 / 3 < enkf / var4d < 3 / 2 and ienks < min(enkf, var4d)
assert ratios["4D-Var"] < 0.5 < ratios["EnKF"]
""",
    "3_learning_lorenz96": """
assert errors["Learned"].mean() < 1.3 * errors["True equations"].mean()
assert valid["Learned"] > 3
""",
    "4_filling_gaps": """
assert max(errors["Smoother"], errors["Filter"]) < errors["Straight lines"] / 3
assert inside > 0.85
""",
}

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_the_stored_outputs_are_whole_and_name_no_folder(path):
    cells = [c for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    images = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(images)
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    assert not re.findall(r"(?:/[\w.-]+){3,}", json.dumps(outputs))


@pytest.mark.slow
def test_it_runs_and_its_conclusions_hold(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CONCLUSIONS[path.stem]))
    NotebookClient(notebook, timeout=600).execute(cwd=str(tmp_path))
