"""Where a grid's points lie, and which of them its bitmap keeps."""

import numpy as np
from numpy.typing import NDArray

from gpudecode.samples.products import MODEL_GRID
from gpudecode.samples.schema import Grid, LambertGrid, LatLonGrid

Doubles = NDArray[np.float64]


class _Cone:
    """The Lambert conformal projection of a sphere, with the pole at the origin (Snyder 1987, chapter 15)."""

    def __init__(self, grid: LambertGrid) -> None:
        parallels = np.radians(np.array(grid.parallels) / 1e6)
        cosines = np.cos(parallels)
        tangents = np.tan(np.pi / 4 + parallels / 2)
        self.constant = float(np.log(cosines[0] / cosines[1]) / np.log(tangents[1] / tangents[0]))
        self.equator_m = grid.earth_radius_m * cosines[0] * tangents[0] ** self.constant / self.constant
        self.meridian = grid.meridian / 1e6
        self.west_m, self.north_m = self.project(
            np.array(grid.first_latitude / 1e6), np.array(grid.first_longitude / 1e6)
        )

    def angle(self, longitude: Doubles) -> Doubles:
        return self.constant * np.radians(longitude - self.meridian)

    def project(self, latitude: Doubles, longitude: Doubles) -> tuple[Doubles, Doubles]:
        radius = self.equator_m / np.tan(np.pi / 4 + np.radians(latitude) / 2) ** self.constant
        return radius * np.sin(self.angle(longitude)), -radius * np.cos(self.angle(longitude))

    def unproject(self, x: Doubles, y: Doubles) -> tuple[Doubles, Doubles]:
        tangent = (self.equator_m / np.hypot(x, y)) ** (1 / self.constant)
        longitude = self.meridian + np.degrees(np.arctan2(x, -y)) / self.constant
        return 2 * np.degrees(np.arctan(tangent)) - 90, longitude


def coordinates(grid: Grid, shape: tuple[int, int]) -> tuple[Doubles, Doubles]:
    """The latitudes and longitudes of `shape` points, evenly spread from corner to corner of the grid."""
    height, width = shape
    rows = np.linspace(0, grid.rows - 1, height)[:, None]
    columns = np.linspace(0, grid.columns - 1, width)
    if isinstance(grid, LambertGrid):
        cone = _Cone(grid)
        return cone.unproject(cone.west_m + columns * grid.spacing_m, cone.north_m - rows * grid.spacing_m)
    latitude = (grid.north - rows * grid.row_step) / 1e6
    longitude = (grid.west + columns * grid.column_step) / 1e6
    return np.broadcast_to(latitude, shape), np.broadcast_to(longitude, shape)


def east_angle(grid: Grid, longitude: Doubles) -> Doubles:
    """Radians anticlockwise from the grid's x axis to the east."""
    return _Cone(grid).angle(longitude) if isinstance(grid, LambertGrid) else np.zeros_like(longitude)


def present_points(grid: Grid) -> NDArray[np.bool_] | None:
    """The bitmap: the `grid.present` points that lie deepest inside the local model's Lambert domain."""
    if not isinstance(grid, LatLonGrid) or grid.present is None:
        return None
    latitude, longitude = coordinates(grid, (grid.rows, grid.columns))
    cone = _Cone(MODEL_GRID)
    x, y = cone.project(latitude[:, :1], longitude[:1])
    column = (x - cone.west_m) / MODEL_GRID.spacing_m
    row = (cone.north_m - y) / MODEL_GRID.spacing_m
    columns_from_edge = np.minimum(column, MODEL_GRID.columns - column)
    rows_from_edge = np.minimum(row, MODEL_GRID.rows - row)
    depth = np.minimum(columns_from_edge, rows_from_edge)
    deepest = np.argpartition(depth, -grid.present, axis=None)[-grid.present :]
    present = np.zeros(depth.shape, np.bool_)
    present.reshape(-1)[deepest] = True
    return present
