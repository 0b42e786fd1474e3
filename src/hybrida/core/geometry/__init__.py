"""Where variables sit: points, grids, rings and the sphere, and the search for neighbours."""

from hybrida.core.geometry.points import Grid, Points, Ring

__all__ = ["Grid", "Points", "Ring"]
