"""Where the named configs are, shipped or the user's own, and how they are read without Hydra."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from hybrida.core.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[2]
# The wheel carries conf/ inside the package; a checkout keeps it at its top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent.parent / "conf"

GROUPS = ("experiment", "model", "surrogate", "learner", "method", "trainer")


class SearchPath(NamedTuple):
    """The user's config `folders`, and how to `find` a group's option that is not shipped."""

    folders: tuple[Path, ...] = ()
    find: Callable[[str, str], Any] = lambda group, name: None


search_path = ContextVar("search_path", default=SearchPath())  # noqa: B039, it is immutable


@contextmanager
def searching(path: SearchPath) -> Iterator[None]:
    """Within the block, names and code are also looked for along `path`."""
    token = search_path.set(path)
    try:
        yield
    finally:
        search_path.reset(token)


def options(group: str) -> dict[str, str]:
    """The name of each option of `group`, with its first comment."""
    found = {}
    for folder in (CONF, *search_path.get().folders):
        for path in (folder / group).glob("*.yaml"):
            lines = path.read_text(encoding="utf-8", errors="replace").splitlines()[:2]
            comments = [line[1:].strip() for line in lines if line[:1] == "#" and "@" not in line]
            found[path.stem] = comments[0] if comments else ""
    return dict(sorted(found.items()))


def listing() -> str:
    """Every option of every group, a line each."""
    return "\n\n".join(
        "\n".join([f"{group}=", *(f"  {n:<22}{about}" for n, about in options(group).items())])
        for group in GROUPS
    )


def written(group: str, name: str) -> Any:
    """The option `name` of `group`, unresolved."""
    if (CONF / group / f"{name}.yaml").is_file():
        return OmegaConf.to_container(_read(group, name)[0])
    if (found := search_path.get().find(group, name)) is None:
        raise InputError(f"There is no {group} {name!r}. Choose from: {', '.join(options(group))}.")
    return found


def layers(choices: Mapping[str, str]) -> Iterator[Any]:
    """The shipped configs that Hydra would merge for these `choices` of groups, in its order."""
    chosen = _read("", "config")[1]
    if "experiment" in choices:
        chosen |= _read("experiment", choices["experiment"])[1]
    for group, name in (chosen | dict(choices)).items():
        if group in GROUPS and name is not None:
            node = _read(group, name)[0]
            is_global = "@package _global_" in (CONF / group / f"{name}.yaml").read_text("utf-8")
            yield node if is_global else {group: node}


def _read(group: str, name: str) -> tuple[Any, dict[str, str]]:
    """A config merged onto those that it extends, and the options that it chooses for groups."""
    node: Any = OmegaConf.load(CONF / group / f"{name}.yaml")
    parents, chosen = [], dict[str, str]()
    for entry in node.pop("defaults", []):
        if not isinstance(entry, str):
            chosen |= {key.rpartition("/")[2]: value for key, value in entry.items()}
        elif group:
            parent, more = _read(group, entry)
            parents.append(parent)
            chosen |= more
    return OmegaConf.merge(*parents, node), chosen
