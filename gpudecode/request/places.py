"""Parses the options that choose places: --bbox, --regrid, --points, --areas and --interpolate."""

import os
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpudecode.errors import UsageError, encodable
from gpudecode.parsing import length_label, parse_length, parse_number, split_terms
from gpudecode.products.extraction import BoundingBox
from gpudecode.products.regridding import Spacing
from gpudecode.sites import Site
from gpudecode.sites.areas import Areas
from gpudecode.sites.typed import looks_like_places, typed_site, typed_sites
from gpudecode.system import refuse_foreign_path

_FINEST_STEP = 0.0001
_COARSEST_STEP = 90
_POINTS_USAGE = (
    "points is the path of a file, a place such as (35.69, 139.75), a list of paths or of places, "
    "or one or more rows of (name, latitude, longitude)"
)
# The methods of --interpolate that go with each option. The first is its default.
_METHODS = {
    "--points": ("nearest", "bilinear", "nearest-valid"),
    "--regrid": ("nearest", "bilinear", "mean", "max"),
    "--areas": ("mean", "max"),
}
_FARTHEST_VALID = 1_000_000  # metres


class Interpolation(NamedTuple):
    """How the values at the places come from those of the grid."""

    method: str
    km: float | None = None  # within which nearest-valid searches, if the user has said

    @property
    def pools(self) -> bool:
        """Whether a place takes any number of points, and so does that after the recipes."""
        return self.method not in ("nearest", "bilinear")

    def __str__(self) -> str:
        return f"{self.method}:{length_label(1000 * self.km)}" if self.km else self.method


def parse_interpolation(value: Any, option: str | None) -> Interpolation:
    """--interpolate, beside the option that chooses the places, if there is one."""
    allowed = _METHODS.get(option or "", ("nearest",))
    method, has_distance, distance = str(value or allowed[0]).partition(":")
    owners = [name for name, methods in _METHODS.items() if method in methods]
    if not owners or (has_distance and method != "nearest-valid"):
        known = dict.fromkeys(method for methods in _METHODS.values() for method in methods)
        raise UsageError(f"--interpolate: {value!r} is none of {', '.join(known)}")
    if method not in allowed:
        others = f"; {option} takes {', '.join(allowed)}" if option else ""
        raise UsageError(f"--interpolate {method} goes with {' or '.join(owners)}{others}")
    if not has_distance:
        return Interpolation(method)
    return Interpolation(method, parse_length(distance, "--interpolate nearest-valid", 1, _FARTHEST_VALID) / 1000)


def parse_areas(value: Any) -> Areas | None:
    if value is None or isinstance(value, Areas):
        return value
    if not _is_text_or_path(value):
        raise UsageError("areas is the path of a GeoJSON file, a Shapefile or a GeoPackage")
    from gpudecode.sites.area_files import read_areas

    return read_areas(os.fspath(value))


def parse_bbox(value: Any) -> BoundingBox | None:
    if value is None:
        return None
    edges = [parse_number(edge, "--bbox") for edge in split_terms(value)]
    if len(edges) != 4:
        raise UsageError(f"--bbox takes west,south,east,north in degrees, such as 135,33,141,37, not {value!r}")
    box = BoundingBox(*edges)
    if not -90 <= box.south <= box.north <= 90:
        raise UsageError(
            f"--bbox is west,south,east,north, but {box.south:g} to {box.north:g} are no latitudes from south to north"
        )
    if max(abs(box.west), abs(box.east)) > 360:
        raise UsageError("--bbox: longitudes lie between -360 and 360")
    return box


def parse_spacing(value: Any) -> Spacing | None:
    if value is None:
        return None
    # As text, the float32 0.1 is 0.1, and so lines up with other outputs. And True is no step.
    steps = [parse_number(str(step), "--regrid") for step in split_terms(value)]
    if len(steps) not in (1, 2) or not all(_FINEST_STEP <= step <= _COARSEST_STEP for step in steps):
        raise UsageError(
            f"--regrid takes a step from {_FINEST_STEP} to {_COARSEST_STEP} degrees, such as 0.02, or one for "
            f"latitude and one for longitude, such as 0.02,0.025; not {value!r}"
        )
    return Spacing(latitude=steps[0], longitude=steps[-1])


def parse_sites(value: Any) -> tuple[Site, ...]:
    """The sites that --points gives.

    It takes a path, places as text, a list of those, one or more pairs of latitude and longitude, a mapping of names
    to such pairs, a data frame, or rows of name, latitude and longitude. The last is the form that is stored.
    """
    if value is None:
        return ()
    if _is_text_or_path(value) or _is_pair(value):
        value = [value]
    is_table = isinstance(value, Mapping) or hasattr(value, "to_numpy")
    if is_table:  # its columns may be in any order, so two of them are not taken for a pair
        return _sites_in_rows(value)
    try:
        items = list(value)
    except TypeError:
        raise UsageError(_POINTS_USAGE) from None
    if items and all(_is_text_or_path(item) for item in items):
        return _joined([(os.fspath(item), _sites_of(item)) for item in items])
    if items and all(_is_pair(item) for item in items):
        return _joined([("points", [_site_at(pair) for pair in items])])
    return _sites_in_rows(items)


def site_files(value: Any) -> list[str]:
    """The terms of --points that may be the paths of files."""
    items = value if isinstance(value, list | tuple) else [value]
    return [os.fspath(item) for item in items if _is_text_or_path(item)]


def _is_text_or_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_pair(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    return all(isinstance(number, Real | Decimal) and not isinstance(number, bool) for number in value)


def _site_at(pair: Any) -> Site:
    """The site that the same two numbers would give as text."""
    latitude, longitude = pair
    return typed_site(f"{latitude!s},{longitude!s}")


def _sites_of(item: str | os.PathLike[str]) -> Sequence[Site]:
    """The sites in a file, or those that the text itself places if no file has that name."""
    path = os.path.expanduser(item)
    is_file = os.path.exists(path) and not os.path.isdir(path)
    if isinstance(item, str) and not is_file and looks_like_places(item):
        return typed_sites(item)
    if not is_file:
        refuse_foreign_path(path)
    from gpudecode.sites.files import read_sites

    return read_sites(Path(path))


def _joined(lists: Sequence[tuple[str, Sequence[Site]]]) -> tuple[Site, ...]:
    """The sites of several lists, each given with where it is from. One that is listed twice counts once."""
    joined: dict[str, Site] = {}
    first_sources: dict[str, str] = {}
    for source, sites in lists:
        for site in sites:
            first_source = first_sources.setdefault(site.name, source)
            if joined.setdefault(site.name, site) != site:
                raise UsageError(
                    f"--points: {site.name!r} names one place in {first_source} and another in {source}; "
                    "give each site a name of its own"
                )
    return tuple(joined.values())


def _sites_in_rows(rows: Any) -> tuple[Site, ...]:
    try:
        sites = _read_rows(rows)
    except (TypeError, ValueError, OverflowError):
        sites = ()
    if not sites:
        raise UsageError(_POINTS_USAGE)
    names_differ = len({site.name for site in sites}) == len(sites)
    on_earth = all(abs(site.latitude) <= 90 and abs(site.longitude) <= 360 for site in sites)
    if not (names_differ and on_earth):
        raise UsageError("points: each site needs a name of its own, a latitude within 90 and a longitude within 360")
    return sites


def _read_rows(rows: Any) -> tuple[Site, ...]:
    if isinstance(rows, Mapping):
        rows = [(name, *place) for name, place in rows.items()]
    elif hasattr(rows, "to_numpy"):
        rows = rows.to_numpy()
    rows = [row for row in rows if not isinstance(row, str)]
    return tuple(Site(encodable(str(name)), float(latitude), float(longitude)) for name, latitude, longitude in rows)
