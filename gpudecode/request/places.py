"""Parses --bbox and --points."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.parsing import parse_number, split_terms
from gpudecode.products.extraction import BoundingBox
from gpudecode.products.sites import Site, read_sites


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


def parse_sites(value: Any) -> tuple[Site, ...]:
    """The sites in a file, a mapping of names to places, a data frame, or rows of name, latitude and longitude."""
    if value is None:
        return ()
    if isinstance(value, str | os.PathLike):
        return read_sites(Path(value).expanduser())
    try:
        sites = _sites_in_rows(value)
    except (TypeError, ValueError):
        sites = ()
    if not sites:
        raise UsageError("points is the path of a file, or one or more rows of (name, latitude, longitude)")
    names_differ = len({site.name for site in sites}) == len(sites)
    on_earth = all(abs(site.latitude) <= 90 and abs(site.longitude) <= 360 for site in sites)
    if not (names_differ and on_earth):
        raise UsageError("points: each site needs a name of its own, a latitude within 90 and a longitude within 360")
    return sites


def _sites_in_rows(rows: Any) -> tuple[Site, ...]:
    if isinstance(rows, Mapping):
        rows = [(name, *place) for name, place in rows.items()]
    elif hasattr(rows, "to_numpy"):
        rows = rows.to_numpy()
    rows = [row for row in rows if not isinstance(row, str)]
    return tuple(Site(str(name), float(latitude), float(longitude)) for name, latitude, longitude in rows)
