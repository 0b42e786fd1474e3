"""Distances, neighbours and local analysis on the sphere."""

import math

import pytest
import torch
from torch.testing import assert_close

import hybrida as hd
from hybrida.core.geometry.neighbours import neighbours
from tests.methods.linear import seeded


def scattered(n):
    height, turn = torch.rand(2, n, generator=seeded(), dtype=torch.float64)
    return (2 * height - 1).asin().rad2deg(), 360 * turn


def test_distances_follow_great_circles():
    sphere = hd.Sphere([0, 0, 90, 90, -90, 89, 89], [179, -179, 0, 123, 7, 10, 190], 180 / math.pi)
    found = sphere.distances()[[0, 2, 2, 0, 5], [1, 3, 4, 2, 6]]
    assert_close(found, found.new_tensor([2, 0, 180, 90, 2]))


def test_the_tree_misses_no_place_within_reach_of_a_centroid():
    sphere = hd.Sphere(*scattered(200))
    centres = 0.6 * sphere.coordinates[:20]
    ((index, found),) = neighbours(sphere, centres, sphere.coordinates, 3000.0, 10**6)
    listed = torch.zeros(20, 200).scatter_add(1, index.long(), found.float()) > 0
    within = sphere.distances(centres) <= 3000
    assert within.sum() > 100 and listed[within].all()


def test_the_letkf_does_not_depend_on_where_the_poles_are():
    lat, lon = scattered(60)
    x, y, z = hd.Sphere(lat, lon, radius=1.0).coordinates.T

    def analysis(sphere):
        prior = hd.Gaussian(torch.zeros_like(lat), 1.0)
        observe = hd.Selection(range(0, 60, 3))
        system = hd.StateSpace(torch.sin, observe, prior=prior, obs_noise=0.3, geometry=sphere)
        method = hd.LETKF(6, localization=hd.GaspariCohn(2000.0))
        estimate = method(system, z[:40].view(2, 20), generator=seeded())
        return estimate.mean, estimate.log_likelihood

    upright = analysis(hd.Sphere(lat, lon))
    assert_close(analysis(hd.Sphere(x.asin().rad2deg(), z.atan2(y).rad2deg())), upright)
    assert not torch.allclose(analysis(hd.Sphere(lat, lon / 2))[0], upright[0])


@pytest.mark.parametrize(
    ("lat", "lon", "message"),
    [([120.0], [10.0], "swapped"), ([0.0], [math.nan], "finite"), ([0, 1], [0, 1, 2], "column")],
)
def test_refuses_what_is_no_place(lat, lon, message):
    with pytest.raises(hd.InputError, match=message):
        hd.Sphere(lat, lon)
