"""Where the points of a grid lie: coordinates, a CRS, and the way from a place back to a row and column."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}

_REMEMBERED_POINTS = 9_000_000  # the positions of later points are worked out anew each time, to bound memory
_ON_LINE = 1e-6  # of a grid step: a place this near to a row or column lies on it
_ON_EDGE = 1e-4  # of a grid step: a place this far outside the grid still lies on its edge


class Axis(NamedTuple):
    """One dimension of a grid, with its coordinate values and their CF attributes."""

    name: str
    values: NDArray[Any]
    attributes: dict[str, str]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid whose points have numbers only. Subclasses know where they lie."""

    axes: tuple[Axis, ...]  # one for each dimension
    crs: dict[str, Any] | None = None  # the attributes of a CF grid mapping
    winds_follow_grid: bool = False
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
        """The latitude and longitude of points, which are counted along the rows."""
        return np.full(points.shape, np.nan), np.full(points.shape, np.nan)

    def positions_between(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """As `positions`, for a stretch of points. A table asks for the same stretches field after field."""
        found = self._stretches.get((start, stop))
        if found is None:
            found = self.positions(np.arange(start, stop))
            if stop <= _REMEMBERED_POINTS:
                self._stretches[start, stop] = found
        return found


@dataclass(frozen=True, eq=False)
class Rectangular(Geometry):
    """A grid of rows and columns in known places."""

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        """The fractional row and column of places; NaN outside the grid."""
        raise NotImplementedError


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

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        rows, columns = np.divmod(points, self.shape[1])
        return self._latitudes[rows], self._longitudes[columns]

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        longitudes = self._longitudes
        if self.wraps:
            longitudes = np.append(longitudes, longitudes[0] + np.copysign(360, longitudes[1] - longitudes[0]))
        rows = _fractional_index(latitude, self._latitudes)
        columns = _fractional_index(_turn(longitude, longitudes), longitudes)
        return rows, columns


@dataclass(frozen=True, eq=False)
class Projected(Rectangular):
    """A grid on a map projection. Its axes are in metres, or in the degrees of a rotated sphere."""

    transformer: Any = field(default=None, repr=False)  # pyproj's, from longitude and latitude to x and y

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        rows, columns = np.divmod(points, self.shape[1])
        y_axis, x_axis = self.axes
        x = x_axis.values[columns]
        y = y_axis.values[rows]
        longitude, latitude = self._transform(x, y, "INVERSE")
        return latitude, longitude

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        x, y = self._transform(longitude, latitude, "FORWARD")
        y_axis, x_axis = self.axes
        if x_axis.attributes["units"] == "degrees":
            x = _turn(x, x_axis.values)
        return _fractional_index(y, y_axis.values), _fractional_index(x, x_axis.values)

    def _transform(self, x: Floats, y: Floats, direction: str) -> tuple[Floats, Floats]:
        if x.size == 1:  # pyproj would take an array of one for a scalar
            first, second = self.transformer.transform(x.item(), y.item(), direction=direction)
            return np.full(x.shape, first), np.full(x.shape, second)
        first, second = self.transformer.transform(x, y, direction=direction)
        return first, second


@dataclass(frozen=True, eq=False)
class Reduced(Geometry):
    """Rows of different lengths, laid end to end."""

    latitude: Floats = field(kw_only=True)
    longitude: Floats = field(kw_only=True)

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        return self.latitude[points], self.longitude[points]


def _turn(longitude: Floats, axis: Floats) -> Floats:
    """The same meridians, in the 360 degrees around the middle of the axis."""
    with np.errstate(invalid="ignore"):
        middle = (axis[0] + axis[-1]) / 2
        turned: Floats = longitude - 360 * np.round((longitude - middle) / 360)
    return turned


def _fractional_index(values: Floats, axis: Floats) -> Floats:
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
