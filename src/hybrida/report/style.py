"""What all figures share. A model has one colour throughout."""

import io
import zlib
from typing import Any, NamedTuple

from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {
    "physical": "#0072B2",
    "learned": "#D55E00",
    "hybrid": "#009E73",
    "naive": "#E69F00",
    "persistence": "#8C8C8C",
    "mean": "#56B4E9",
    "autoregression": "#CC79A7",
    "climatology": "#56B4E9",
    "vector_autoregression": "#882255",
    "oracle": "#000000",
}
_SPARE = ("#56B4E9", "#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#117733")
STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a column may well be called $x$
    "figure.constrained_layout.use": True,
}


class Plot(NamedTuple):
    """A finished figure."""

    name: str
    caption: str
    png: bytes


def colour(name: str) -> str:
    """The colour of the model `name`, under whatever method."""
    model = name.partition("/")[0]
    return _COLOURS.get(model, _SPARE[zlib.crc32(model.encode()) % len(_SPARE)])


def finish(figure: Figure, name: str, caption: str) -> Plot:
    """Render `figure`."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return Plot(name, caption, png.getvalue())
