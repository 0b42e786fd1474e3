"""How every study shows its results: a Markdown table on the terminal, a figure in the docs."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from torch import Tensor

FIGURES = Path(__file__).parent.parent / "docs" / "figures"

plt.switch_backend("agg")
plt.style.use("tableau-colorblind10")
plt.rcParams.update({"figure.constrained_layout.use": True, "font.size": 9})


def mean_and_error(scores: Tensor, digits: int = 3) -> str:
    """The mean of independent `scores` (runs,), with its standard error."""
    return f"{scores.mean():.{digits}f} ± {scores.std() / len(scores) ** 0.5:.{digits}f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def save_figure(figure: Figure, name: str) -> None:
    """Write `figure` to docs/figures/`name`.png."""
    figure.savefig(FIGURES / f"{name}.png", dpi=100)
    plt.close(figure)
    print(f"Figure: docs/figures/{name}.png")
