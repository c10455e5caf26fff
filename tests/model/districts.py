"""Awkward regions, whose areas can be counted in unit squares."""

import numpy as np
import shapely
from scipy.stats import chisquare

import torchhawkes as th
from torchhawkes.model.problem import Problem

# An L with a hole in its corner, and an island.
AWKWARD = shapely.MultiPolygon(
    [
        shapely.Polygon([(0, 0), (5, 0), (5, 1), (3, 1), (3, 3), (0, 3)], [[(1, 1), (2, 1), (2, 2), (1, 2)]]),
        shapely.box(7, 2, 9, 3),
    ]
)
SQUARES = [(x, y) for x in range(3) for y in range(3) if (x, y) != (1, 1)] + [(3, 0), (4, 0), (7, 2), (8, 2)]
REGIONS = {"awkward": AWKWARD, "plain": shapely.box(0, 4, 2, 6)}


def district_events(names, **columns):
    """Events in flat coordinates, which a polygon prior overrides."""
    count = len(names)
    places = np.column_stack([np.linspace(0, 5, count), np.linspace(5, 0, count)])
    return th.Events(np.arange(count, dtype=float), places, columns={"district": list(names), **columns})


def bound(locations, events, **options):
    return Problem(th.HawkesModel(locations=locations, backend="torch", **options), events)


def uniform_p_value(points):
    """Test independent points for being uniform over AWKWARD, in quarters of its squares."""
    cells = [(2 * x + i, 2 * y + j) for x, y in SQUARES for i in (0, 1) for j in (0, 1)]
    counts = [(np.floor(2 * points) == cell).all(1).sum() for cell in cells]
    assert sum(counts) == len(points), "some points lie outside"
    return chisquare(counts).pvalue
