"""Puts fields on a regular grid of latitudes and longitudes.

The new grid's points are whole multiples of its step, so all grids that are given one step share their coordinates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import (
    LATITUDE,
    LONGITUDE,
    Axis,
    Floats,
    Geometry,
    Indices,
    LatLon,
    Rectangular,
    Reduced,
    Scattered,
    SpaceView,
    rim_of,
)
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.products.angles import blended_angles
from gpudecode.products.extraction import BoundingBox, Extraction, UnplacedError, sampling_at, weights_of
from gpudecode.statistics import Values

MOST_POINTS = 1 << 25  # of a new grid, for each of which up to 32 bytes are held

_POINTS_AT_ONCE = 1 << 16  # so that the temporaries stay in cache
_ON_EDGE = 1e-4  # of a step, by which a multiple may lie beyond an edge and still be on it
_LEAST_OVERLAP = 2e-3  # of a step; less comes from the rounded coordinates of the files
_DECIMALS = 10  # as in the coordinates of the grids that files have
_LATTICE_POINTS = 1 << 18  # of a grid, whose places tell the area that it covers
_GLOBAL_GAP = 10  # degrees: points that leave no wider gap in longitude go round the earth


class Spacing(NamedTuple):
    """The steps of a new grid, in degrees."""

    latitude: float
    longitude: float

    def __str__(self) -> str:
        return ",".join(repr(step).removesuffix(".0") for step in dict.fromkeys(self))


class _Stretch(NamedTuple):
    """Some points of the new grid that lie within the old one, and where their values come from."""

    targets: NDArray[np.int32]
    corners: NDArray[np.int32]  # (1, targets) for the nearest point, or else (4, targets), as in `Sampling`
    fractions: Values | None


@dataclass(frozen=True, eq=False)
class Regridding(Extraction):
    """An extraction onto a new grid. Its `points` run from the first of the old grid that it needs to the last."""

    stretches: list[_Stretch] = field(default_factory=list)  # whose corners count among `points`

    is_resampled = True

    def part(self, places: Indices) -> "Regridding":
        assert self.points is not None
        stretches = []
        for targets, corners, fractions in self.stretches:
            start, stop = places.searchsorted([targets[0], targets[-1] + 1])
            found = targets.searchsorted(places[start:stop])
            is_inside = targets[found] == places[start:stop]
            found = found[is_inside]
            if found.size:
                own_targets = (start + np.flatnonzero(is_inside)).astype(np.int32)
                own_fractions = None if fractions is None else fractions.take(found, axis=1)
                stretches.append(_Stretch(own_targets, corners.take(found, axis=1), own_fractions))
        points = self.points[np.zeros(1, np.intp)] + _narrowed(stretches)
        return Regridding(
            self.geometry, points, places=places if self.places is None else self.places[places], stretches=stretches
        )

    def from_points(self, taken: Values, kind: ValueKind) -> Values:
        out = np.full((len(taken), self.size), np.nan, np.float32)
        for old, new in zip(taken, out, strict=True):
            for targets, corners, fractions in self.stretches:
                values = old.take(corners)
                new[targets] = values[0] if fractions is None else _between(values, fractions, kind)
        return out


def new_grid(
    geometry: Geometry, spacing: Spacing, box: BoundingBox | None, crs: dict[str, Any], *, has_every_cell: bool
) -> LatLon:
    """The new grid over a box, or over all of the old one. Raises UnplacedError.

    With `has_every_cell`, its points lie beyond the old ones where their cells still overlap.
    """
    if not geometry.located:
        raise UnplacedError(geometry.why_unlocated)
    axes = _axes_over(box or (_box_of_cells(geometry, spacing) if has_every_cell else box_around(geometry)), spacing)
    return LatLon(axes, crs, geometry.winds_follow_grid, assumptions=geometry.assumptions)


def regridded(geometry: Geometry, new: LatLon, *, bilinear: bool) -> Regridding | None:
    """The old grid, sampled at the points of the new one. None if they all miss it. Raises UnplacedError."""
    stretches = list(_stretches(geometry, new, bilinear=bilinear))
    return Regridding(new, _narrowed(stretches), stretches=stretches) if stretches else None


def _narrowed(stretches: list[_Stretch]) -> Indices:
    """The points from the first corner of the stretches to the last. The corners are made to count from the first."""
    first = min((int(stretch.corners.min()) for stretch in stretches), default=0)
    last = max((int(stretch.corners.max()) for stretch in stretches), default=0)
    for stretch in stretches:
        stretch.corners[:] -= first
    return np.arange(first, last + 1)


def _between(corners: Values, fractions: Values, kind: ValueKind) -> Values:
    if kind is ValueKind.CATEGORY:
        nearest: Values = np.choose(weights_of(fractions).argmax(axis=0), corners)
        return nearest
    if kind is ValueKind.ANGLE:
        return blended_angles(corners, partial(_blended, fractions=fractions))
    return _blended(corners, fractions)


def _blended(corners: NDArray[Any], fractions: Values) -> NDArray[Any]:
    """Bilinear interpolation, in a form that is exact on a point and in a constant field."""
    first, beside, below, opposite = corners
    in_first_row = first + (beside - first) * fractions[1]
    in_second_row = below + (opposite - below) * fractions[-1]
    blended: NDArray[Any] = in_first_row + (in_second_row - in_first_row) * fractions[0]
    return blended


def _stretches(old: Geometry, new: LatLon, *, bilinear: bool) -> Iterator[_Stretch]:
    size = math.prod(new.shape)
    for start in range(0, size, _POINTS_AT_ONCE):
        targets = np.arange(start, min(start + _POINTS_AT_ONCE, size))
        sampling = sampling_at(old, *new.positions(targets), bilinear=bilinear)
        inside = ~sampling.outside
        if inside.any():
            corners = np.atleast_2d(sampling.points)[:, inside].astype(np.int32, order="C")
            fractions = None if sampling.fractions is None else sampling.fractions[:, inside].astype(np.float32, "C")
            yield _Stretch(targets[inside].astype(np.int32), corners, fractions)


def _axes_over(area: BoundingBox, spacing: Spacing) -> tuple[Axis, Axis]:
    """The multiples of the steps within an area: from north to south, as JMA's grids run, and from west to east."""
    rows = _multiples(area.south, area.north, spacing.latitude)
    columns = _multiples(area.west, area.west + area.width, spacing.longitude)
    columns = columns[: math.ceil(360 / spacing.longitude - _ON_EDGE)]  # no meridian comes twice
    if len(rows) * len(columns) > MOST_POINTS:
        raise UnplacedError(
            f"--regrid {spacing} would give {len(rows):,} x {len(columns):,} points, and the most is "
            f"{MOST_POINTS:,}; choose a larger step, or a region with --bbox"
        )
    latitudes = (np.array(rows[::-1], np.float64) * spacing.latitude).round(_DECIMALS)
    longitudes = (np.array(columns, np.float64) * spacing.longitude).round(_DECIMALS)
    return Axis("latitude", latitudes, LATITUDE), Axis("longitude", longitudes, LONGITUDE)


def _multiples(low: float, high: float, step: float) -> range:
    return range(math.ceil(low / step - _ON_EDGE), math.floor(high / step + _ON_EDGE) + 1)


@lru_cache(maxsize=4)
def box_around(geometry: Geometry) -> BoundingBox:
    """The smallest box around a grid."""
    if isinstance(geometry, LatLon):
        longitude = geometry.axes[1].values
        south, north = geometry.latitude_range()
        east = longitude.min() + 360 if geometry.wraps else longitude.max()
        return BoundingBox(longitude.min(), south, east, north)
    if isinstance(geometry, Reduced):
        (south, north), (west, east) = geometry.extent()
        return BoundingBox(west, south, east, north)

    latitude, longitude = _telling_places(geometry)
    if not latitude.size:
        raise UnplacedError("none of its points is on the earth")
    meridians = np.sort((longitude + 180) % 360 - 180)
    gaps = np.diff(meridians, prepend=meridians[-1] - 360)
    poles = _poles_on(geometry)
    latitude = np.append(latitude, poles)
    if poles.size or gaps.max() < _GLOBAL_GAP:
        return BoundingBox(0, latitude.min(), 360, latitude.max())
    west = meridians[gaps.argmax()]
    return BoundingBox(west, latitude.min(), west + 360 - gaps.max(), latitude.max())


def _box_of_cells(geometry: Geometry, spacing: Spacing) -> BoundingBox:
    """The box around the points of the new cells that reach into the grid."""
    box = box_around(geometry)
    old = (
        [abs(np.diff(axis.values)).max(initial=0) for axis in geometry.axes] if isinstance(geometry, LatLon) else [0, 0]
    )
    down, across = ((step + own) / 2 - _LEAST_OVERLAP * step for step, own in zip(spacing, old, strict=True))
    south, north = max(box.south - down, -90), min(box.north + down, 90)
    if box.width + 2 * across >= 360:
        return BoundingBox(box.west, south, box.west + 360, north)
    return BoundingBox(box.west - across, south, box.west + box.width + across, north)


def _telling_places(geometry: Geometry) -> tuple[Floats, Floats]:
    """The places of a grid's rim and of a lattice within it; of a mere list of points, all."""
    points: Indices
    if len(geometry.shape) == 2:
        rows, columns = geometry.shape
        stride = math.isqrt(rows * columns // _LATTICE_POINTS) + 1
        lattice = np.arange(0, rows, stride)[:, None] * columns + np.arange(0, columns, stride)
        points = np.append(rim_of(rows, columns), lattice)
    else:
        points = np.arange(geometry.shape[0])
    latitude, longitude = geometry.positions(points)
    if isinstance(geometry, SpaceView):
        is_seen = ~np.isnan(sum(geometry.locate(*geometry.horizon)))
        latitude = np.append(latitude, geometry.horizon[0][is_seen])
        longitude = np.append(longitude, geometry.horizon[1][is_seen])
    on_earth = ~np.isnan(latitude)
    return latitude[on_earth], longitude[on_earth]


def _poles_on(geometry: Geometry) -> Floats:
    frame = geometry.frame if isinstance(geometry, Scattered) else geometry
    if not isinstance(frame, Rectangular):
        return np.zeros(0)
    poles = np.array([-90.0, 90.0])
    rows, columns = frame.locate(poles, np.zeros(2))
    return poles[~np.isnan(rows + columns)]
