"""Print the oldest version of each dependency that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    # Zarr 3 needs a later xarray, so its tests skip.
    for requirement in (
        project["dependencies"] + extras["excel"] + extras["joblib"] + extras["slurm"]
    ):
        print(re.sub(r">=([^,]+).*", r"==\1", requirement))
