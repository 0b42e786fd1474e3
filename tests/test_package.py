"""The sdist, and the wheel that is built from it, as a user would get them. Run by `make wheel`."""

import json
import os
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml

from tests.app.conftest import QUICK

ROOT = Path(__file__).parents[1]
VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


def files(folder):
    paths = (path for path in (ROOT / folder).rglob("*") if path.is_file())
    return {p.relative_to(ROOT / folder).as_posix() for p in paths if "__pycache__" not in p.parts}


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return folder


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == VERSION


@pytest.mark.slow
def test_the_wheel_holds_the_sources_the_configs_and_the_licence(dist):
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
    expected = files("src") | {f"hybrida/conf/{name}" for name in files("conf")}
    assert {name for name in names if ".dist-info/" not in name} == expected
    assert {"hybrida/py.typed", f"hybrida-{VERSION}.dist-info/licenses/LICENSE"} <= names


@pytest.mark.slow
def test_the_sdist_can_be_tested_and_documented_and_holds_no_leftovers(dist):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    for folder in ("docs", "experiments", "tests"):
        assert {f"{folder}/{name}" for name in files(folder)} <= names
    assert {"CITATION.cff", "LICENSE", "Makefile", "constraints.txt", "mkdocs.yml"} <= names
    assert not [name for name in names if name.startswith(("outputs", "site", ".venv"))]


@pytest.mark.slow
def test_the_installed_wheel_runs_from_another_folder(dist, tmp_path):
    site, wheel = tmp_path / "site", next(dist.glob("*.whl"))
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    # The checkout is importable too, so make sure that code and configs are the wheel's.
    where = run(
        sys.executable,
        "-c",
        "from hybrida.workflow.config.presets import *; print(CONF)",
        **elsewhere,
    )
    assert Path(where) == site.resolve() / "hybrida" / "conf"

    hybrida = site / "bin" / "hybrida"
    assert run(hybrida, "--version", **elsewhere) == f"hybrida {VERSION}"
    laser = ["compare.models=[learned,persistence]", "data.train_rows=9900"]
    for name, more in {"advection": [], "laser": laser}.items():
        run(hybrida, "compare", f"experiment={name}", *QUICK, *more, f"out={name}", **elsewhere)
        metrics = json.loads((tmp_path / name / "metrics.json").read_text())
        assert metrics["learned/forecast_rmse"] > 0
        assert "data:image/png" in (tmp_path / name / "report.html").read_text(encoding="utf-8")
