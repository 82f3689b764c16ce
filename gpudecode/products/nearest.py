"""Finds the points nearest to each site, on grids that have no straight rows and columns."""

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import CELL_REACH, Floats, Geometry, Indices, Reduced, Scattered, fractional_index
from gpudecode.parallel import usable_cores
from gpudecode.products.ground import EARTH_KM, tree_of, usual_spacing, vectors_of

_SAME_PLACE = np.radians(1e-4)  # a site this near to a point is at it
_MOST_COINCIDING = 8  # points in one place, among which the next point is still found
_FEW_POINTS = 100_000
_FARTHEST_SPACINGS = 50  # from a site to its nearest point, on a grid of more than a few points
_ON_POINT = 1e-7  # degrees of rounding


def nearest_in_rows(geometry: Reduced, latitude: Floats, longitude: Floats) -> Indices:
    """The point that is nearest to each site on the sphere. Only the nearest row and the two beside it are searched."""
    starts = geometry.row_starts()
    stops = np.append(starts[1:], geometry.latitude.size)
    parallels = geometry.latitude[starts]
    points = np.empty(latitude.size, np.intp)
    for parallel in np.unique(latitude):
        sites = np.flatnonzero(latitude == parallel)
        nearest_row = int(abs(parallels - parallel).argmin())
        rows = range(max(nearest_row - 1, 0), min(nearest_row + 2, starts.size))
        beside = [starts[row] + _beside(geometry.longitude[starts[row] : stops[row]], longitude[sites]) for row in rows]
        near = np.sort(np.concatenate(beside), axis=0)  # of points that are equally near, the first counts
        north = np.radians(parallel)
        their_north, their_east = np.radians(geometry.positions(near))
        cosine = np.cos(north) * np.cos(their_north) * np.cos(np.radians(longitude[sites]) - their_east)
        cosine += np.sin(north) * np.sin(their_north)
        points[sites] = near[cosine.argmax(axis=0), np.arange(sites.size)]
    return points


def around_in_rows(geometry: Reduced, latitude: Floats, longitude: Floats) -> tuple[Indices, Floats]:
    """The points and the fractions of a bilinear `Sampling`: two points in each of the rows around a site.

    Beyond the outermost row, that row alone counts.
    """
    starts = geometry.row_starts()
    stops = np.append(starts[1:], geometry.latitude.size)
    parallels = geometry.latitude[starts]
    position = fractional_index(np.clip(latitude, parallels.min(), parallels.max()), parallels)
    points = np.empty((2, 2, latitude.size), np.intp)
    across = np.empty((2, latitude.size))
    for side, rows in enumerate((np.floor(position).astype(np.intp), np.ceil(position).astype(np.intp))):
        for row in np.unique(rows):
            sites = np.flatnonzero(rows == row)
            pairs, across[side, sites] = _between(geometry.longitude[starts[row] : stops[row]], longitude[sites])
            points[side][:, sites] = starts[row] + pairs
    return points.reshape(4, -1), np.vstack([position % 1, across])


def _between(row: Floats, longitude: Floats) -> tuple[Indices, Floats]:
    """The two points of a row around each longitude, and how far it lies towards the second.

    On a point, and beyond the end of a row that does not go round the earth, both are the nearest point.
    """
    west, east = _beside(row, longitude)
    past_west = (longitude - row[west]) % 360
    before_east = (row[east] - longitude) % 360
    gap = past_west + before_east
    step = (row[1] - row[0] + 180) % 360 - 180 if row.size > 1 else 0
    takes_nearest = (np.minimum(past_west, before_east) < _ON_POINT) | (gap > 1.5 * abs(step))
    nearest = np.where(past_west <= before_east, west, east)
    fractions = np.divide(past_west, gap, out=np.zeros_like(gap), where=~takes_nearest)
    return np.where(takes_nearest, nearest, [west, east]), fractions


def _beside(row: Floats, longitude: Floats) -> Indices:
    """The point of a row to the west of each longitude, and the one to the east, as (2, longitudes)."""
    order = np.argsort(row % 360, kind="stable")
    to_the_east = np.searchsorted(row[order] % 360, longitude % 360)
    return order.take([to_the_east - 1, to_the_east], mode="wrap")


def nearest_anywhere(geometry: Geometry, latitude: Floats, longitude: Floats) -> tuple[Indices, NDArray[np.bool_]]:
    """The point that is nearest to each site on the sphere, and whether the site is outside the grid.

    A mere list of points covers no area. There, a site is outside if it is further from its nearest point than
    that point is from the next, times the grid's `reach`.
    """
    tree, points = tree_of(geometry)
    if not points.size:
        return np.zeros(latitude.size, np.intp), np.ones(latitude.size, bool)
    vectors = vectors_of(latitude, longitude)
    if isinstance(geometry, Scattered) and geometry.frame:
        outside = np.isnan(np.add(*geometry.frame.locate(latitude, longitude)))
        nearest = np.zeros(latitude.size, np.intp)
        nearest[~outside] = tree.query(vectors[~outside], workers=usable_cores())[1]
        return points[nearest], outside

    # The search for a site that is far from all points would look at most of the tree.
    reach = geometry.reach if isinstance(geometry, Scattered) else CELL_REACH
    farthest = _FARTHEST_SPACINGS * usual_spacing(geometry) / EARTH_KM if points.size > _FEW_POINTS else np.inf
    distances, nearest = tree.query(vectors, distance_upper_bound=farthest or np.inf, workers=usable_cores())
    nearest[np.isinf(distances)] = 0
    found, which = np.unique(nearest, return_inverse=True)
    neighbours, _ = tree.query(tree.data[found], k=_MOST_COINCIDING, workers=usable_cores())
    spacings = np.where(neighbours > _SAME_PLACE, neighbours, np.inf).min(axis=1)[which]
    return points[nearest], (distances > _SAME_PLACE) & ((distances > reach * spacings) | np.isinf(spacings))
