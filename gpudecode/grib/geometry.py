"""Where the points of a grid lie: coordinates, a CRS, and the way from a place back to a row and column."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}

_REMEMBERED_POINTS = 9_000_000


class Axis(NamedTuple):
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
        if (found := self._stretches.get((start, stop))) is None:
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
    @property
    def wraps(self) -> bool:
        longitudes = self.axes[1].values
        step = abs(longitudes[-1] - longitudes[0]) / max(longitudes.size - 1, 1)
        return bool(abs(step * longitudes.size - 360) < step / 10)

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        rows, columns = np.divmod(points, self.shape[1])
        return self.axes[0].values[rows], self.axes[1].values[columns]

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        longitudes = self.axes[1].values
        if self.wraps:
            longitudes = np.append(longitudes, longitudes[0] + np.copysign(360, longitudes[1] - longitudes[0]))
        return _fraction(latitude, self.axes[0].values), _fraction(_turn(longitude, longitudes), longitudes)


@dataclass(frozen=True, eq=False)
class Projected(Rectangular):
    """Axes in metres, or in the degrees of a rotated sphere."""

    transformer: Any = field(default=None, repr=False)  # pyproj's, from longitude and latitude to x and y

    def positions(self, points: Indices) -> tuple[Floats, Floats]:
        rows, columns = np.divmod(points, self.shape[1])
        x, y = self.axes[1].values[columns], self.axes[0].values[rows]
        longitude, latitude = self._transform(x, y, "INVERSE")
        return latitude, longitude

    def locate(self, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats]:
        x, y = self._transform(longitude, latitude, "FORWARD")
        if self.axes[1].attributes["units"] == "degrees":
            x = _turn(x, self.axes[1].values)
        return _fraction(y, self.axes[0].values), _fraction(x, self.axes[1].values)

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
        turned: Floats = longitude - 360 * np.round((longitude - (axis[0] + axis[-1]) / 2) / 360)
    return turned


def _fraction(values: Floats, axis: Floats) -> Floats:
    indices = np.arange(axis.size, dtype=np.float64)
    if axis[0] > axis[-1]:
        axis, indices = axis[::-1], indices[::-1]
    fraction: Floats = np.interp(values, axis, indices)
    # Rounding must not put a place that lies on a row or on the edge beside it.
    margin = 1e-4
    fraction = np.where(abs(fraction - np.round(fraction)) < margin / 100, np.round(fraction), fraction)
    slack = margin * (axis[-1] - axis[0]) / max(axis.size - 1, 1) + 1e-9
    return np.where((values >= axis[0] - slack) & (values <= axis[-1] + slack), fraction, np.nan)
