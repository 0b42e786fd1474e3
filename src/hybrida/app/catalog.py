"""Where the shipped configs are, and what each is for. Imports nothing slow."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# The wheel carries conf/ inside the package; a checkout keeps it at its top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent.parent / "conf"

GROUPS = ("experiment", "model", "surrogate", "learner", "method", "trainer")


def options(group: str, folders: tuple[Path, ...] = ()) -> dict[str, str]:
    """The name of each option of `group`, shipped or in `folders`, with its first comment."""
    found = {}
    for folder in (CONF, *folders):
        for path in (folder / group).glob("*.yaml"):
            lines = path.read_text(encoding="utf-8", errors="replace").splitlines()[:2]
            comments = [line[1:].strip() for line in lines if line[:1] == "#" and "@" not in line]
            found[path.stem] = comments[0] if comments else ""
    return dict(sorted(found.items()))


def listing(folders: tuple[Path, ...] = ()) -> str:
    """Every option of every group, a line each."""
    blocks = [
        "\n".join(
            [f"{group}=", *(f"  {n:<22}{about}" for n, about in options(group, folders).items())]
        )
        for group in GROUPS
    ]
    return "\n\n".join(blocks)
