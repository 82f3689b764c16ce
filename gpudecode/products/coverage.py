"""How much of each cell of a grid lies within each of some polygons.

The polygons are drawn as a font's letters are. Every edge is cut at the borders of the cells. A cut edge adds its
height to all cells to the right of it, and a share of that to its own cell. Along a row, the running sum of those
contributions is each cell's covered share. So the cost grows with the vertices and the covered cells, and not with
their product.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ranges
from gpudecode.grib.geometry import LATITUDE, LONGITUDE, Axis, Floats, Geometry, Indices, LatLon, Rectangular, SpaceView
from gpudecode.products.extraction import UnplacedError, sampling_at
from gpudecode.products.ground import EARTH_KM, KM_A_DEGREE, cell_areas, edges_of, sines_of_edges, usual_spacing
from gpudecode.products.nearest import nearest_anywhere
from gpudecode.products.regridding import box_around
from gpudecode.sites.areas import Outlines

MOST_CELLS = 1 << 26  # under all polygons together; each takes about 60 bytes while the weights are made
_LONGEST_EDGE = 0.1  # degrees; so short an edge is straight on any map, to a few metres
_VERTICES_AT_ONCE = 1 << 18
_LEAST_SHARE = 1e-9  # of a cell, or of a smaller polygon; less is the rounding of an edge that lies on a border
_MARGIN = 1.0  # degrees around a grid, beyond a cell, to which the polygons are confined before they are projected
_FINE_CELLS = 1 << 21  # that stand in for the cells of a grid without straight borders
_FINEST, _COARSEST = 32, 2  # of those along one side of a true cell


class Coverage(NamedTuple):
    """For each pair of a polygon's owner and a point of the grid, the square km of the point's cell that it has.

    The pairs are sorted by their owners. One may come several times.
    """

    owners: Indices
    points: Indices
    areas: Floats


class _Edges(NamedTuple):
    """Counted in cells: the cell in row r and column c reaches from r to r + 1, and from c to c + 1."""

    rows: Floats  # (2, edges): at the start, and at the end
    columns: Floats
    owners: Indices


def coverage_of(outlines: Outlines, geometry: Geometry) -> Coverage:
    """Raises UnplacedError."""
    if not geometry.located:
        raise UnplacedError(geometry.why_unlocated)
    if min(geometry.shape) < 2:
        raise UnplacedError("a grid of a single row or column has no cells to take an area from")
    found = [Coverage(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    fine = None
    for some in _portions(outlines):
        coverage = _on_rectangles(some, geometry) if _has_straight_borders(geometry) else None
        if coverage is None:
            fine = fine or _fine_grid(outlines, geometry)
            coverage = _by_nearest_points(some, fine, geometry)
        found.append(coverage)
        _check_size(sum(each.points.size for each in found))
    return Coverage(*map(np.concatenate, zip(*found, strict=True)))


def areas_of(outlines: Outlines) -> Floats:
    """The true area of each owner's polygons, in square km."""
    east, north = np.radians([outlines.longitude, outlines.latitude], dtype=np.float64)
    mean_sines = np.sin((north[:-1] + north[1:]) / 2) * np.sinc(np.diff(north) / (2 * np.pi))
    under_edges = np.append(-np.diff(east) * mean_sines, 0)
    under_edges[outlines.starts[1:] - 1] = 0
    of_rings = EARTH_KM**2 * np.add.reduceat(under_edges, outlines.starts[:-1])
    return np.bincount(outlines.owners, of_rings).astype(np.float64)


def _check_size(cells: int) -> None:
    if cells > MOST_CELLS:
        raise UnplacedError(f"the areas or the new cells cover over {MOST_CELLS:,} of its cells; take a part at a time")


def _has_straight_borders(geometry: Geometry) -> bool:
    return isinstance(geometry, Rectangular) and not isinstance(geometry, SpaceView)


def _portions(outlines: Outlines) -> Iterator[Outlines]:
    """The rings of some owners at a time, with short edges."""
    first_rings = np.flatnonzero(np.diff(outlines.owners, prepend=-1))
    portions = outlines.starts[first_rings] // _VERTICES_AT_ONCE
    cuts = first_rings[np.flatnonzero(np.diff(portions)) + 1]
    for rings in np.split(np.arange(outlines.owners.size), cuts):
        yield outlines.only(rings).with_edges_up_to(_LONGEST_EDGE)


def _on_rectangles(outlines: Outlines, geometry: Geometry) -> Coverage | None:
    """None if some polygon crosses a seam of the grid's projection."""
    assert isinstance(geometry, Rectangular)
    height, width = geometry.shape
    near = _near(outlines, geometry)
    y_axis, x_axis = (axis.values for axis in geometry.axes)
    if isinstance(geometry, LatLon):
        rows = _in_cells(np.sin(np.radians(near.latitude)), sines_of_edges(geometry))
        columns = _in_cells(near.longitude, meridians_between(geometry))
    else:
        y, x = geometry.on_axes(near.latitude, near.longitude)
        rows, columns = _in_cells(y, edges_of(y_axis)), _in_cells(x, edges_of(x_axis))

    starts = np.delete(np.arange(rows.size), near.starts[1:] - 1)
    edges = _Edges(rows[[starts, starts + 1]], columns[[starts, starts + 1]], near.owners[near.rings[starts]])
    if not isinstance(geometry, LatLon):
        cells_an_edge = 10 * _LONGEST_EDGE * KM_A_DEGREE / usual_spacing(geometry)
        if not (abs(np.diff(edges.columns, axis=0)) < max(width / 2, cells_an_edge)).all():
            return None
    owners, rows_of_cells, columns_of_cells, shares = _draw(edges, height, width)
    areas = shares * cell_areas(geometry, rows_of_cells, columns_of_cells)
    return Coverage(owners, rows_of_cells * width + columns_of_cells, areas)


def meridians_between(geometry: LatLon) -> Floats:
    """The borders of the columns. A last column that repeats the first gets only what is left of the circle."""
    edges = edges_of(geometry.axes[1].values)
    half_overlap = max(np.ptp(edges) - 360, 0) / 2
    clipped: Floats = edges.clip(edges.min() + half_overlap, edges.max() - half_overlap)
    return clipped


def _near(outlines: Outlines, geometry: Rectangular) -> Outlines:
    """The rings that reach the grid, at each turn of the earth at which they do, pressed into a box around the grid."""
    box = box_around(geometry)
    margin = _MARGIN + 2 * usual_spacing(geometry) / KM_A_DEGREE
    south, north = max(box.south - margin, -90), min(box.north + margin, 90)
    lowest, highest = outlines.range_of(outlines.latitude)
    is_near = (highest > south) & (lowest < north)

    if isinstance(geometry, LatLon):
        edges = meridians_between(geometry)
        west, east = edges.min() - margin, edges.max() + margin
    else:
        margin /= max(math.cos(math.radians(max(-south, north))), 0.1)
        west, east = box.west - margin, box.west + box.width + margin
        if east - west >= 360:  # the projection takes any longitude
            near = outlines.only(np.flatnonzero(is_near))
            return near._replace(latitude=near.latitude.clip(south, north))
    westmost, eastmost = outlines.range_of(outlines.longitude)
    first_turns = np.ceil((west - eastmost) / 360).astype(np.intp)
    last_turns = np.floor((east - westmost) / 360).astype(np.intp)
    copies = (last_turns + 1 - first_turns).clip(0) * is_near
    near = outlines.only(np.arange(copies.size).repeat(copies))
    longitude = near.longitude + 360 * ranges(first_turns, copies)[near.rings]
    return near._replace(longitude=longitude.clip(west, east), latitude=near.latitude.clip(south, north))


def _in_cells(values: Floats, borders: Floats) -> Floats:
    """Where values lie among some borders, counted in cells. The outermost cells' scale holds beyond them."""
    if borders[0] > borders[-1]:
        values, borders = -values, -borders
    cells = (borders.searchsorted(values) - 1).clip(0, borders.size - 2)
    positions: Floats = cells + (values - borders[cells]) / np.diff(borders)[cells]
    return positions


def _draw(edges: _Edges, height: int, width: int) -> tuple[Indices, Indices, Indices, Floats]:
    """The owner, the row, the column and the covered share of each cell that a polygon reaches."""
    rows, columns, owners = _cut(edges.rows, edges.columns, edges.owners, height)
    counts = rows[0] != rows[1]  # an edge along a row, or beyond the first or the last, adds nothing
    columns, rows, owners = _cut(columns[:, counts], rows[:, counts], owners[counts], width)
    middle = columns.mean(axis=0)
    row, column = rows.mean(axis=0).astype(np.intp).clip(max=height - 1), middle.astype(np.intp)
    heights = rows[1] - rows[0]
    beyond = heights * (middle - column)

    pitch = width + 2
    keys = (owners * height + row) * pitch + column
    keys, which = np.unique(np.concatenate([keys, keys + 1]), return_inverse=True)
    sums = np.bincount(which, np.concatenate([heights - beyond, beyond]), keys.size).cumsum()
    lines, first_columns = np.divmod(keys, pitch)
    is_last = np.diff(lines, append=-1) != 0
    left_over = np.append(0, sums[is_last])[is_last.cumsum() - is_last]  # by rounding, from the rows before
    shares = abs(sums - left_over)

    # A share holds from its key up to the next.
    lengths = np.where(is_last | (first_columns >= width), 0, np.diff(keys, append=0))
    lengths = np.minimum(lengths, (width - first_columns).clip(0))
    owners, row = np.divmod(lines, height)
    sizes = np.bincount(owners, shares * lengths)
    lengths[shares <= _LEAST_SHARE * sizes[owners].clip(1e-4, 1)] = 0
    _check_size(int(lengths.sum()))
    return owners.repeat(lengths), row.repeat(lengths), ranges(first_columns, lengths), shares.repeat(lengths)


def _cut(along: Floats, across: Floats, owners: Indices, size: int) -> tuple[Floats, Floats, Indices]:
    """Cut edges wherever one coordinate is a whole number from 0 to `size`, and then confine it to that range."""
    start, end = along
    first = (np.floor(along.min(axis=0)) + 1).clip(0, size + 1).astype(np.intp)
    last = (np.ceil(along.max(axis=0)) - 1).clip(-1, size).astype(np.intp)
    parts = (last - first + 1).clip(0) + 1
    edge = np.arange(parts.size).repeat(parts)
    rank = ranges(np.zeros_like(parts), parts)

    # Each part ends at a cut or at the end of its edge, and the next part begins there.
    is_final = rank == parts[edge] - 1
    ends = np.where(is_final, end[edge], np.where((end > start)[edge], first[edge] + rank, last[edge] - rank))
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = (across[1] - across[0]) / (end - start)
        ends_across = np.where(is_final, across[1][edge], across[0][edge] + (ends - start[edge]) * slopes[edge])
    starts = np.where(rank == 0, start[edge], np.roll(ends, 1))
    starts_across = np.where(rank == 0, across[0][edge], np.roll(ends_across, 1))
    return np.array([starts, ends]).clip(0, size), np.array([starts_across, ends_across]), owners[edge]


def _fine_grid(outlines: Outlines, geometry: Geometry) -> LatLon:
    """A global grid whose cells are a fraction of the true ones: as small as the polygons' area allows."""
    spacing = usual_spacing(geometry) or 1
    side = np.clip(math.sqrt(areas_of(outlines).sum() / _FINE_CELLS), spacing / _FINEST, spacing / _COARSEST)
    rows = max(math.ceil(180 * KM_A_DEGREE / side), 180)
    latitude, longitude = ((np.arange(count) + 0.5) * 180 / rows for count in (rows, 2 * rows))
    return LatLon((Axis("latitude", latitude - 90, LATITUDE), Axis("longitude", longitude, LONGITUDE)))


def _by_nearest_points(outlines: Outlines, fine: LatLon, geometry: Geometry) -> Coverage:
    """A point's cell is the ground that is nearer to it than to any other point, as the fine grid samples that."""
    coverage = _on_rectangles(outlines, fine)
    assert coverage
    outside: NDArray[np.bool_]
    if isinstance(geometry, Rectangular):
        points, _, outside = sampling_at(geometry, *fine.positions(coverage.points), bilinear=False)
    else:
        points, outside = nearest_anywhere(geometry, *fine.positions(coverage.points))
    size = math.prod(geometry.shape)
    pairs, which = np.unique((coverage.owners * size + points)[~outside], return_inverse=True)
    owners, points = np.divmod(pairs, size)
    return Coverage(owners, points, np.bincount(which, coverage.areas[~outside], pairs.size).astype(np.float64))
