"""Where the points of a grid lie: coordinates, a CRS, and the way from a place back to a row and column."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
NAMED_PLACES = ("site", "area")  # the axes whose values are names
CELL_REACH = 1.5  # the `reach` of the centres of cells. A triangle's corners are as far off as its neighbours' centres

_REMEMBERED_POINTS = 9_000_000  # the positions of later points are worked out anew each time, to bound memory
_ON_LINE = 1e-6  # of a grid step: a place this near to a row or column lies on it
_ON_EDGE = 1e-4  # of a grid step: a place this far outside the grid still lies on its edge
_SAME_PLACE = 1e-3  # degrees by which a place may move on its way to the map and back
_LATTICE_LINES = 9  # rows, and as many columns, whose crossings are landmarks


class Axis(NamedTuple):
    """One dimension of a grid, with its coordinate values and their CF attributes."""

    name: str
    values: NDArray[Any]
    attributes: dict[str, str]


def index_axes(shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """Axes that only number the points."""
    names = ("y", "x") if len(shape) == 2 else ("point",)
    return tuple(Axis(name, np.arange(size, dtype=np.int32), {}) for name, size in zip(names, shape, strict=True))


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid whose points have numbers only. Subclasses know where they lie."""

    axes: tuple[Axis, ...]  # one for each dimension
    crs: dict[str, Any] | None = None  # the attributes of a CF grid mapping
    winds_follow_grid: bool = False
    why_unlocated: str = field(default="", kw_only=True)  # a clause for the user; empty if `located`
    assumptions: tuple[str, ...] = field(default=(), kw_only=True)  # a clause for each thing the header left open
    # Whether the outermost row of a global grid stands for the polar cap beyond it.
    has_caps: bool = field(default=True, kw_only=True)
    _stretches: dict[tuple[int, int], tuple[Floats, Floats]] = field(default_factory=dict, init=False, repr=False)

    @property
    def located(self) -> bool:
        return type(self) is not Geometry

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.values.size for axis in self.axes)

    @property
    def wraps(self) -> bool:
        """Whether the first column is the neighbour of the last."""
        return False

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        """The latitude and longitude of points, which are counted along the rows. NaN for one off the earth."""
        return np.full(points.shape, np.nan), np.full(points.shape, np.nan)

    def positions_between(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """As `positions`, for a stretch of points. A table asks for the same stretches field after field."""
        found = self._stretches.get((start, stop))
        if found is None:
            found = self.positions(np.arange(start, stop))
            if stop <= _REMEMBERED_POINTS:
                self._stretches[start, stop] = found
        return found

    def landmarks(self) -> Indices:
        """A few points whose places settle those of all others."""
        return np.zeros(0, np.intp)


@dataclass(frozen=True, eq=False)
class Rectangular(Geometry):
    """A grid of rows and columns in known places."""

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        """The fractional row and column of places; NaN outside the grid."""
        raise NotImplementedError

    def places(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The latitude and longitude at these values of the two axes."""
        raise NotImplementedError

    def on_axes(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        """The values of the two axes at some places, which may lie outside the grid."""
        raise NotImplementedError

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        rows, columns = np.divmod(points, self.shape[1])
        y_axis, x_axis = self.axes
        return self.places(y_axis.values[rows], x_axis.values[columns])

    def landmarks(self) -> Indices:
        """A diagonal, which meets every row and every column, and a coarse lattice."""
        rows, columns = self.shape
        length = max(rows, columns)
        diagonal = spread_over(rows, length) * columns + spread_over(columns, length)
        lattice = spread_over(rows, _LATTICE_LINES)[:, None] * columns + spread_over(columns, _LATTICE_LINES)
        return np.append(diagonal, lattice)


@dataclass(frozen=True, eq=False)
class LatLon(Rectangular):
    """A grid whose rows are parallels and whose columns are meridians."""

    @property
    def _latitudes(self) -> Floats:
        return self.axes[0].values

    @property
    def _longitudes(self) -> Floats:
        return self.axes[1].values

    @property
    def wraps(self) -> bool:
        longitudes = self._longitudes
        step = abs(longitudes[-1] - longitudes[0]) / max(longitudes.size - 1, 1)
        return bool(abs(step * longitudes.size - 360) < step / 10)

    def latitude_range(self) -> Floats:
        """The south and the north of the area that the grid covers."""
        longitudes = self._longitudes
        goes_round = self.wraps or abs(longitudes[-1] - longitudes[0]) >= 360 - _SAME_PLACE
        if goes_round and self.has_caps:
            return _with_poles(self._latitudes)
        return np.array([self._latitudes.min(), self._latitudes.max()])

    def places(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        return y, x

    def on_axes(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        return latitude, _turn(longitude, self._longitudes)

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        longitudes = self._longitudes
        if self.wraps:
            longitudes = np.append(longitudes, longitudes[0] + np.copysign(360, longitudes[1] - longitudes[0]))
        south, north = self.latitude_range()
        on_rows = np.clip(latitude, self._latitudes.min(), self._latitudes.max())
        rows = fractional_index(np.where((latitude >= south) & (latitude <= north), on_rows, latitude), self._latitudes)
        columns = fractional_index(_turn(longitude, longitudes), longitudes)
        return rows, columns


@dataclass(frozen=True, eq=False)
class Projected(Rectangular):
    """A grid on a map projection. Its axes are in metres, in the degrees of a rotated sphere, or in radians."""

    transformer: Any = field(default=None, repr=False)  # pyproj's, from longitude and latitude to x and y

    def places(self, y: Floats, x: Floats) -> tuple[Floats, Floats]:
        longitude, latitude = self._transform(x, y, "INVERSE")
        off_the_earth = np.isinf(latitude)
        if off_the_earth.any():
            return np.where(off_the_earth, np.nan, latitude), np.where(off_the_earth, np.nan, longitude)
        return latitude, longitude

    def on_axes(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        x, y = self._transform(longitude, latitude, "FORWARD")
        _, x_axis = self.axes
        return y, _turn(x, x_axis.values) if x_axis.attributes["units"] == "degrees" else x

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        y, x = self.on_axes(latitude, longitude)
        y_axis, x_axis = self.axes
        return fractional_index(y, y_axis.values), fractional_index(x, x_axis.values)

    def _transform(self, x: Floats, y: Floats, direction: str) -> tuple[Floats, Floats]:
        if x.size == 1:  # pyproj would take an array of one for a scalar
            first, second = self.transformer.transform(x.item(), y.item(), direction=direction)
            return np.full(x.shape, first), np.full(x.shape, second)
        first, second = self.transformer.transform(x, y, direction=direction)
        return first, second


@dataclass(frozen=True, eq=False)
class SpaceView(Projected):
    """A satellite's picture of the earth, whose corners may show space."""

    horizon: tuple[Floats, Floats] = field(kw_only=True, repr=False)  # latitudes and longitudes around the disc

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        # On a sphere, PROJ maps a place behind the horizon to the one that hides it.
        x, y = self._transform(longitude, latitude, "FORWARD")
        is_seen = degrees_apart(self.places(y, x), (latitude, longitude)) < _SAME_PLACE
        rows, columns = super().locate(latitude, longitude)
        return np.where(is_seen, rows, np.nan), np.where(is_seen, columns, np.nan)


@dataclass(frozen=True, eq=False)
class Reduced(Geometry):
    """Rows of different lengths, laid end to end."""

    latitude: Floats = field(kw_only=True)
    longitude: Floats = field(kw_only=True)

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        return self.latitude[points], self.longitude[points]

    def landmarks(self) -> Indices:
        return ends_of_rows(self.row_starts(), self.latitude.size)

    def row_starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.latitude, prepend=np.nan))

    def extent(self) -> tuple[Floats, Floats]:
        """The south and north, and the west and east, of the area that the grid covers.

        A global grid reaches within one step of the poles and of its own first meridian.
        """
        starts = self.row_starts()
        longest_row = np.diff(starts, append=self.latitude.size).max()
        west = self.longitude.min()
        east = self.longitude.max()
        if east - west + 2 * 360 / longest_row >= 360:
            east = west + 360
        return _with_poles(self.latitude[starts]), np.array([west, east], np.float64)


@dataclass(frozen=True, eq=False)
class Scattered(Geometry):
    """Points in known places that form no straight rows and columns. Its axes hold their indices in the whole grid."""

    place: Callable[..., tuple[Floats, Floats]] = field(kw_only=True, repr=False)  # takes indices for each axis
    telling_points: Indices = field(kw_only=True, repr=False)  # the `landmarks` of the whole grid
    # Spans the area that the points cover, and has the axes that winds may follow. None for a mere list of points.
    frame: Rectangular | None = field(default=None, kw_only=True, repr=False)
    reach: float = field(default=1, kw_only=True)  # how far a point counts, in distances to its nearest neighbour
    is_known_by_number: bool = field(default=False, kw_only=True)  # whether a table gives the number of each point

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        along_axes = np.divmod(points, self.shape[1]) if len(self.axes) == 2 else (points,)
        indices = [axis.values[along].astype(np.intp) for axis, along in zip(self.axes, along_axes, strict=True)]
        return self.place(*indices)

    def landmarks(self) -> Indices:
        return self.telling_points


def degrees_apart(one: tuple[Floats, Floats], other: tuple[Floats, Floats]) -> Floats:
    """The arcs between places, each given as latitudes and longitudes, by the haversine formula."""
    north, east = map(np.radians, one)
    other_north, other_east = map(np.radians, other)
    along_meridian = np.sin((north - other_north) / 2) ** 2
    along_parallel = np.cos(north) * np.cos(other_north) * np.sin((east - other_east) / 2) ** 2
    arcs: Floats = np.degrees(2 * np.arcsin(np.sqrt(np.clip(along_meridian + along_parallel, 0, 1))))
    return arcs


def spread_over(size: int, count: int) -> Indices:
    """So many indices, evenly from the first to the last of `size`."""
    return np.linspace(0, size - 1, count).round().astype(np.intp)


def rim_of(rows: int, columns: int) -> Indices:
    """The points along the four edges of a rectangle. Each corner comes twice."""
    first_row = np.arange(columns)
    first_column = np.arange(rows) * columns
    last_row = first_row + first_column[-1]
    last_column = first_column + columns - 1
    return np.concatenate([first_row, first_column, last_column, last_row])


def ends_of_rows(starts: Indices, points: int) -> Indices:
    """The first two points and the last one of each of the rows that start at these points."""
    ends = np.concatenate([starts, starts + 1, starts - 1, [points - 1]])
    return ends[(ends >= 0) & (ends < points)]


def _with_poles(parallels: Floats) -> Floats:
    """The southernmost and the northernmost of some rows, or the pole where that is within one step of the row."""
    step = 1.01 * abs(np.diff(parallels)).max(initial=0)  # a little more, as Gaussian rows are not evenly spaced
    south, north = parallels.min(), parallels.max()
    return np.array([-90 if south - step <= -90 else south, 90 if north + step >= 90 else north], np.float64)


def _turn(longitude: Floats, axis: Floats) -> Floats:
    """The same meridians, in the 360 degrees around the middle of the axis."""
    with np.errstate(invalid="ignore"):
        middle = (axis[0] + axis[-1]) / 2
        turned: Floats = longitude - 360 * np.round((longitude - middle) / 360)
    return turned


def fractional_index(values: Floats, axis: Floats) -> Floats:
    """Where values lie along an axis, counted in its steps; NaN beyond its ends."""
    indices = np.arange(axis.size, dtype=np.float64)
    if axis[0] > axis[-1]:
        axis = axis[::-1]
        indices = indices[::-1]
    fraction: Floats = np.interp(values, axis, indices)
    # Rounding must not put a place that lies on a row or on the edge beside it.
    nearest = np.round(fraction)
    fraction = np.where(abs(fraction - nearest) < _ON_LINE, nearest, fraction)
    slack = _ON_EDGE * (axis[-1] - axis[0]) / max(axis.size - 1, 1) + 1e-9
    inside = (values >= axis[0] - slack) & (values <= axis[-1] + slack)
    return np.where(inside, fraction, np.nan)
