"""Template 3.101, as of ICON: the header only names the grid, and the coordinates come from elsewhere."""

import hashlib
from typing import NamedTuple
from uuid import UUID

import numpy as np

from gpudecode.attachment import Attachment
from gpudecode.grib.coordinates.unlocated import not_in_file
from gpudecode.grib.earth import geographic_crs
from gpudecode.grib.geometry import CELL_REACH, Floats, Geometry, Scattered, index_axes, spread_over
from gpudecode.grib.grid import UNSTRUCTURED, Grid
from gpudecode.grib.octets import is_missing, unsigned

LATITUDE_CODE, LONGITUDE_CODE = (0, 191, 1), (0, 191, 2)  # DWD calls these fields CLAT and CLON
CENTRES, VERTICES, EDGES = 1, 2, 3  # the sets of points of a grid

_LENGTH = 35  # of the section, in octets
_LANDMARKS = 64


class GridName(NamedTuple):
    """What the fields on one unstructured grid agree in."""

    identity: str  # its UUID, or else its number
    set_of_points: int
    points: int

    def __str__(self) -> str:
        return f"{self.identity} ({self.points:,} points)"


def name_of(grid: Grid) -> GridName | None:
    """The name of an unstructured grid. None for other grids, and if the header has neither a UUID nor a number."""
    section = grid.section
    if grid.template != UNSTRUCTURED or len(section) < _LENGTH:
        return None
    uuid, number = (0 if is_missing(section, *octets) else unsigned(section, *octets) for octets in ((20, 16), (16, 3)))
    identity = str(UUID(int=uuid)) if uuid else f"number {number}"
    return GridName(identity, unsigned(section, 19), grid.points) if uuid or number else None


def as_coordinates(latitude: Floats, longitude: Floats) -> Attachment:
    """From degrees. Single precision is good to 2 m."""
    arrays = {"latitude": latitude.astype("<f4"), "longitude": longitude.astype("<f4")}
    return Attachment.of(hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays.values()))).hexdigest()[:32], arrays)


def unstructured(grid: Grid) -> Geometry:
    if grid.coordinates is None:
        name = name_of(grid)
        remedy = "Add its latitude and longitude fields (CLAT and CLON) to the sources, or give --grid FILE"
        raise not_in_file(
            f"it only names the grid, as {name.identity}. {remedy}"
            if name
            else "it gives neither a UUID nor a grid number"
        )
    latitude, longitude = grid.coordinates.arrays["latitude"], grid.coordinates.arrays["longitude"]
    return Scattered(
        index_axes(grid.shape),
        geographic_crs(grid.section[:15] + b"\xff" * 15),  # the template gives a shape of the earth, and no size
        place=lambda points: (
            latitude[points].astype(np.float64).round(6),
            longitude[points].astype(np.float64).round(6),
        ),
        telling_points=spread_over(grid.points, _LANDMARKS),
        reach=CELL_REACH,
        is_known_by_number=True,
    )
