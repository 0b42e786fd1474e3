"""Places on a planet, for which neither the date line nor a pole is an edge."""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from hybrida.core.arrays import as_tensor
from hybrida.core.errors import InputError, check_positive
from hybrida.core.geometry.points import Points

EARTH_RADIUS = 6371.0
"""In km."""


class Sphere(Points):
    """Variables at latitudes `lat` and longitudes `lon`, in degrees, broadcast and flattened.

    Distances run along great circles, in the unit of `radius`: by default km on the Earth. Places
    are held as Cartesian points (n, 3), which `place` gives for observations of your own. A
    `Kernel` measures the chords between them, which keeps it positive at every length.
    """

    def __init__(self, lat: Any, lon: Any, radius: float = EARTH_RADIUS) -> None:
        super().__init__(cartesian(lat, lon, check_positive("radius", radius)).reshape(-1, 3))
        self.radius = float(radius)

    def place(self, lat: Any, lon: Any) -> Tensor:
        """The places (..., 3) of `lat` and `lon`, each (...) and in degrees."""
        return cartesian(lat, lon, self.radius).to(self.coordinates)

    def project(self, points: Tensor) -> Tensor:
        return points * (self.radius / vector_norm(points, dim=-1, keepdim=True))

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = self.project(a), self.project(b)
        # Unlike the arc cosine, this is accurate and has a finite slope at every angle.
        return 2 * self.radius * torch.atan2(vector_norm(a - b, dim=-1), vector_norm(a + b, dim=-1))


def cartesian(lat: Any, lon: Any, radius: float = EARTH_RADIUS) -> Tensor:
    """Points (..., 3) in float64, with the third axis through the north pole."""
    lat, lon = as_tensor(lat, "lat").double(), as_tensor(lon, "lon").double()
    try:
        lat, lon = torch.broadcast_tensors(lat, lon.to(lat))
    except RuntimeError:
        raise InputError(
            f"lat {tuple(lat.shape)} and lon {tuple(lon.shape)} do not broadcast. For a grid, "
            "give lat as a column: lat[:, None]."
        ) from None
    if not ((lat.abs() <= 90) & lon.isfinite()).all():
        raise InputError(
            "lat must lie from -90 to 90 degrees, and lon be finite. Are they swapped?"
        )
    lat, lon = lat.deg2rad(), lon.deg2rad()
    return radius * torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], dim=-1)
