"""Finds the points nearest to each site, on grids that have no straight rows and columns."""

import math

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Floats, Indices, Reduced, Scattered, degrees_apart, fractional_index

_SAME_PLACE = 1e-4  # degrees: a site this near to a point is at it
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


def nearest_anywhere(geometry: Scattered, latitude: Floats, longitude: Floats) -> tuple[Indices, NDArray[np.bool_]]:
    """The point that is nearest to each site on the sphere, and whether the site is outside the grid.

    A mere list of points covers no area. There, a site is outside if it is further from its nearest point than
    that point is from the next.
    """
    search = _Search(*geometry.positions(np.arange(math.prod(geometry.shape))))
    points = np.zeros(latitude.size, np.intp)
    outside = np.zeros(latitude.size, bool)
    if geometry.frame:
        rows, columns = geometry.frame.locate(latitude, longitude)
        outside = np.isnan(rows) | np.isnan(columns)
    for site in np.flatnonzero(~outside):
        points[site], distance = search.nearest(latitude[site], longitude[site])
        if geometry.frame is None and distance > _SAME_PLACE:
            north, east = geometry.positions(points[[site]])
            _, spacing = search.nearest(north.item(), east.item(), beyond=_SAME_PLACE)
            outside[site] = distance > spacing or math.isinf(spacing)
    return points, outside


class _Search:
    """Points in order of latitude, so that only a band of them is measured for each site."""

    def __init__(self, latitude: Floats, longitude: Floats) -> None:
        on_earth = np.count_nonzero(~np.isnan(latitude))
        self._points = np.argsort(latitude, kind="stable")[:on_earth]  # NaN comes last
        self._latitude = latitude[self._points]
        self._longitude = longitude[self._points]

    def nearest(self, north: float, east: float, beyond: float = -1) -> tuple[int, float]:
        """The nearest of the points more than `beyond` degrees away, and its distance, which is infinite if none is."""
        half_band = 90 / math.sqrt(self._points.size + 1)
        while True:
            band = slice(*np.searchsorted(self._latitude, [north - half_band, north + half_band]))
            apart = degrees_apart((self._latitude[band], self._longitude[band]), (np.array(north), np.array(east)))
            apart[apart <= beyond] = np.inf
            distance = float(apart.min(initial=np.inf))
            if distance < half_band:  # any point outside the band is further away
                return int(self._points[band][apart.argmin()]), distance
            if half_band > 180:
                return 0, math.inf
            half_band *= 2
