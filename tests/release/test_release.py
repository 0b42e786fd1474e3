"""Programs, configs and runs made with release 23b9fac keep working. record.py made the record."""

import json
import pkgutil
import shutil
from itertools import zip_longest

import numpy as np
import pytest

from tests.release import record
from tests.release.record import GROUPS, RECORD, RUNS

INTERFACE, CONFIG, NUMBERS = (
    json.loads((RECORD / f"{name}.json").read_text()) for name in ("interface", "config", "numbers")
)


def accepts_old_calls(old, new):
    """Whether every call with the arguments `old` means the same to the arguments `new`."""

    def positional(names):
        return names[: next((i for i, n in enumerate(names) if n.startswith("*")), len(names))]

    def name(argument):
        return argument.split("=")[0]

    before, now = ([name(each) for each in positional(names)] for names in (old, new))
    kept = all(each in new or each in map(name, new) for each in old if each != "*")
    added = [each for each in new if name(each) not in map(name, old)]
    return kept and now[: len(before)] == before and all("=" in a or "*" in a for a in added)


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a b=1 * c=2", True),
        ("a=0 b=1 d=3 c=2", True),
        ("a b=2 * c=2", False),
        ("a b * c=2", False),
        ("a d=3 b=1 * c=2", False),
        ("a * b=1 c=2", False),
        ("a b=1", False),
        ("a b=1 * c=2 d", False),
    ],
)
def test_the_comparison_allows_only_additions(new, accepted):
    assert accepts_old_calls(["a", "b=1", "*", "c=2"], new.split()) == accepted


def test_public_names_and_named_paths_keep_their_arguments():
    broken = {}
    for path, old in INTERFACE.items():
        try:
            thing = pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            broken[path] = "is gone"
            continue
        if old and not accepts_old_calls(old, new := record.arguments(thing)):
            broken[path] = f"took {old}, and takes {new}"
    assert not broken, "\n".join(f"{path} {fault}" for path, fault in broken.items())


def typed(value):
    """`value` in the grammar of Hydra's overrides."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{typed(each)}" for key, each in value.items()) + "}"
    return f"[{','.join(map(typed, value))}]" if isinstance(value, list) else json.dumps(value)


def selections():
    """Every option once. Options of different groups share a command, which is quicker."""
    experiments, *others = ([o for o in CONFIG if o.startswith(f"{g}=")] for g in GROUPS)
    together = [tuple(filter(None, options)) for options in zip_longest(*others)]
    return [(), *zip(experiments), *together]


@pytest.mark.parametrize("options", selections(), ids=",".join)
def test_every_config_key_can_be_overridden(options):
    keys = {key: value for option in options or ["train"] for key, value in CONFIG[option].items()}
    check_overrides("train", options, {k: v for k, v in keys.items() if k not in GROUPS})


def test_every_key_of_update_can_be_overridden():
    check_overrides("update", (), CONFIG["update"])


def check_overrides(verb, options, keys):
    keys = {key: value for key, value in keys.items() if value != "???"}
    found = record.composed(verb, *options, *(f"{k}={typed(v)}" for k, v in keys.items()))
    expected = {key: value for key, value in keys.items() if value != {}}
    assert {key: found.get(key, "absent") for key in expected} == expected


def assert_same(found, expected):
    for name, values in expected.items():
        size = np.nanmax(np.abs(values))
        np.testing.assert_allclose(found[name], values, 1e-5, 1e-5 * size, err_msg=name)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_has_the_same_dynamics_and_noise(name):
    assert_same(record.system_numbers(RECORD / name), NUMBERS[name]["load"])


@pytest.mark.parametrize("verb", ["assimilate", "forecast"])
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_gives_the_same_numbers(name, verb, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RECORD / name, "run")
    data = shutil.copy(RECORD / RUNS[name][0], tmp_path)
    assert_same(record.verb_numbers(verb, "run", data, "out"), NUMBERS[name][verb])
