"""The Python blocks of the README and the manual: a page top to bottom, in an empty folder."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest
import torch

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(?:python|py)\b[^\n]*\n(.*?)^```", re.DOTALL | re.MULTILINE)
TEXTS = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


@pytest.mark.parametrize("page", [page for page, text in TEXTS.items() if BLOCK.search(text)])
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = ModuleType("page")  # a real one, so that its functions can be pickled
    monkeypatch.setitem(sys.modules, "page", module)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for block in BLOCK.finditer(TEXTS[page]):
            above = "\n" * TEXTS[page].count("\n", 0, block.start(1))  # for true line numbers
            exec(compile(above + block[1], ROOT / page, "exec"), vars(module))


def test_every_study_that_a_page_names_exists():
    named = {
        (page, study)
        for page, text in TEXTS.items()
        for study in re.findall(r"python (?:-m experiments\.|experiments/)(\w+)", text)
    }
    assert named
    assert not {each for each in named if not (ROOT / "experiments" / f"{each[1]}.py").exists()}
