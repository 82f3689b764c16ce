"""--interpolate nearest-valid: each site takes the nearest point that has a value, within some distance."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Floats, Geometry, Indices, Rectangular
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.products.extraction import UnplacedError, at_sites
from gpudecode.products.ground import EARTH_KM, km_of_chord, steps_at, tree_of, usual_spacing, vectors_of
from gpudecode.products.pieces import Combined, Piece, Shortfall
from gpudecode.products.pooling import Pooling
from gpudecode.sites import Site
from gpudecode.statistics import Values

USUAL_KM = 30
USUAL_STEPS = 2  # of the grid, if that is further
MOST_CANDIDATES = 1 << 24  # of all sites together

_SLACK = 1.5  # by which the rows and columns that are searched reach further, as their spacing varies


class _Candidates(NamedTuple):
    """The points that one site may take, in the order in which it tries them."""

    points: Indices
    km: Floats  # 0 for the first, which is the point that `nearest` takes


def at_nearest_valid(geometry: Geometry, sites: Sequence[Site], km: float | None) -> Pooling:
    """Raises UnplacedError."""
    nearest = at_sites(geometry, sites, bilinear=False)
    km = km or max(USUAL_KM, round(USUAL_STEPS * usual_spacing(geometry)))
    if len(sites) * np.pi * (km / (usual_spacing(geometry) or km)) ** 2 > MOST_CANDIDATES:
        raise UnplacedError(
            f"over {MOST_CANDIDATES:,} of its points lie within {km:g} km of the sites; "
            "give a shorter distance, as in --interpolate nearest-valid:5km"
        )
    candidates = [
        _candidates_of(geometry, site, point, 0 if is_outside else km)
        for site, point, is_outside in zip(sites, np.asarray(nearest.points).tolist(), nearest.outside, strict=True)
    ]
    sentence = f"without a value at the nearest point, and given that of the nearest one within {km:g} km"
    unmoved = Shortfall(nearest.geometry.axes[0].values, np.zeros(len(sites)), sentence, "up to {:.1f} km away")
    pieces_at = partial(_pieces, candidates, nearest.outside, unmoved)
    return Pooling(nearest.geometry, outside=nearest.outside, pieces_at=pieces_at)


def _candidates_of(geometry: Geometry, site: Site, nearest: int, km: float) -> _Candidates:
    here = vectors_of(np.array(site.latitude), np.array(site.longitude))
    if isinstance(geometry, Rectangular):
        points = _around(geometry, nearest, km)
    else:
        tree, numbers = tree_of(geometry)
        points = numbers[tree.query_ball_point(here, km / EARTH_KM, return_sorted=True)]
    distances = km_of_chord(np.linalg.norm(vectors_of(*geometry.positions(points)) - here, axis=-1))
    order = distances.argsort(kind="stable")
    order = order[(distances[order] <= km) & (points[order] != nearest)]
    return _Candidates(np.append(nearest, points[order]), np.append(0, distances[order]))


def _around(geometry: Rectangular, point: int, km: float) -> Indices:
    """A rectangle around a point that holds all within some distance of it."""
    height, width = geometry.shape
    row, column = divmod(point, width)
    sides = np.linalg.norm(steps_at(geometry, np.array([row]), np.array([column])), axis=-1).ravel()
    down, across = np.minimum(_SLACK * km / np.fmax(sides, 1e-6) + 1, geometry.shape).astype(int)
    rows = np.arange(max(row - down, 0), min(row + down + 1, height))
    columns = np.arange(column - across, column + across + 1)
    columns = np.unique(columns % width if geometry.wraps else columns.clip(0, width - 1))
    points: Indices = (rows[:, None] * width + columns).ravel()
    return points


def _pieces(
    candidates: list[_Candidates], outside: NDArray[np.bool_], unmoved: Shortfall, places: Indices
) -> Iterator[Piece]:
    own = [candidates[place] for place in places.tolist()]
    points, which = np.unique(np.concatenate([each.points for each in own]), return_inverse=True)
    km = np.concatenate([each.km for each in own])
    starts = np.cumsum([0, *(each.points.size for each in own)])

    def first_valid(values: Values, kind: ValueKind) -> Combined:
        result = values[:, which[starts[:-1]]]
        result[:, outside[places]] = np.nan
        moved = np.zeros(unmoved.amounts.size)
        for site in np.flatnonzero(np.isnan(result).any(axis=0) & ~outside[places]).tolist():
            tried: NDArray[Any] = values[:, which[starts[site] : starts[site + 1]]]
            first = np.isnan(tried).argmin(axis=1)
            result[:, site] = tried[np.arange(len(tried)), first]
            moved[places[site]] = km[starts[site] + first].max()
        return Combined(result, unmoved._replace(amounts=moved))

    yield Piece(points, slice(None), first_valid)
