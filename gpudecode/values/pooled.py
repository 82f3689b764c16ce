"""Takes values to an output's places after they are computed, and not while their fields are decoded."""

from functools import lru_cache
from typing import cast

from gpudecode.grib.geometry import Rectangular
from gpudecode.grib.grid import Grid
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.model.layout import Group, Series
from gpudecode.products.extraction import Extraction
from gpudecode.products.neighbourhood import pieces_within
from gpudecode.products.pieces import Compute, Piece, Shortfall, fill
from gpudecode.statistics import Values


@lru_cache(maxsize=256)
def at_points_of(piece: Piece, grid: Grid) -> Extraction:
    """The plain extraction of the points that a piece is made from."""
    return Extraction(geometry_of(grid), piece.points, places=piece.points)


def pool(
    group: Group, series: Series, extraction: Extraction, compute: Compute, out: Values, most_values: int
) -> Shortfall | None:
    """Fill the rows of `out`: compute them at the grid's points, take any neighbourhood, and then the places."""

    def in_neighbourhood(piece: Piece, fields: range, values: Values) -> None:
        geometry = cast(Rectangular, geometry_of(group.parsed_grid))
        fill(pieces_within(geometry, series.radius, piece), compute, series.kind, fields, values, most_values)

    at_points = in_neighbourhood if series.radius else compute
    return fill(extraction.pieces, at_points, series.kind, range(len(out)), out, most_values)
