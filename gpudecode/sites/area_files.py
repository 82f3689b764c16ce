"""From the features of a file to areas: each with a name of its own, valid, and in longitudes and latitudes."""

import hashlib
import json
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.errors import UsageError
from gpudecode.grib.geometry import Floats, Indices
from gpudecode.phrases import brief_list, counted
from gpudecode.sites.areas import Areas, Outlines
from gpudecode.sites.shapes import Layer, read_layer
from gpudecode.sites.site import Site, with_others
from gpudecode.sites.titles import ID_KEYS, NAME_KEYS_WITHOUT_IDS, read_title

MOST_AREAS = 100_000

# As `Title.key` spells them. N03 is Japan's national data of municipalities, and W07 that of river basins.
_AREA_NAMES = ("areaname", "basin", "basinname", "流域名", "市区町村名", "市町村名", "n03004", "w07004")
_NAME_KEYS = ("name", *NAME_KEYS_WITHOUT_IDS, *_AREA_NAMES)
_ID_KEYS = (*ID_KEYS, "n03007")
_POLYGON = 3  # shapely's number for the type
_DECIMALS = 6  # of the place that stands for an area

Shapes = NDArray[Any]


def read_areas(given: str) -> Areas:
    """The areas in a file. Raises UsageError."""
    layer = read_layer(given, "--areas")
    import shapely

    owners, first_rows = _features_by_area(layer)
    if len(first_rows) > MOST_AREAS:
        raise UsageError(f"{layer.path} has {len(first_rows):,} areas, and the most is {MOST_AREAS:,}")
    names, notices = _names_of(layer, first_rows)
    if len(first_rows) < len(owners) and not layer.chosen_column:
        joined = f"{len(owners):,} features make {counted(len(first_rows), 'area')}"
        notices.append(f"{joined}, since those that agree in all columns are parts of one")
    labels = [f"{names[owner]!r} (feature {number})" for owner, number in zip(owners, layer.numbers, strict=True)]

    parts, features = _valid_polygons(layer, labels)
    notices += _of_short_ways(layer, parts, features, labels)
    by_area = np.argsort(owners[features], kind="stable")
    areas = shapely.multipolygons(parts[by_area], indices=owners[features][by_area])
    has_several = np.flatnonzero(shapely.get_num_geometries(areas) > 1)
    for number in has_several[~shapely.is_valid(areas[has_several])]:  # parts that touch or overlap count once
        areas[number] = shapely.union_all(shapely.get_parts(areas[number]))
    parts, owners_of_parts = shapely.get_parts(layer.in_degrees(areas), return_index=True)
    if layer.crs is not None:
        lost = np.unique(owners_of_parts[~np.isfinite(shapely.bounds(parts)).all(axis=1)])
        if lost.size:
            raise UsageError(f"{layer.path}: its CRS cannot place {brief_list(names[owner] for owner in lost)}")
        parts = _without_jumps(parts, may_hold_a_pole=True)

    others = _properties_of(layer, owners, names)
    places = _places_within(parts, owners_of_parts).tolist()
    sites = [with_others(Site(name, *place), own) for name, place, own in zip(names, places, others, strict=True)]
    rings, parts_of_rings = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    starts = np.append(0, shapely.get_num_coordinates(rings).cumsum())
    longitude, latitude = np.ascontiguousarray(shapely.get_coordinates(rings).T)
    outlines = Outlines(longitude, latitude, starts, owners_of_parts[parts_of_rings])
    return Areas.of(_digest_of(layer, names, owners), sites, outlines, [*layer.notices, *notices])


def _features_by_area(layer: Layer) -> tuple[Indices, list[int]]:
    """The area of each feature, and the first feature of each area.

    Features are parts of one area if they agree in all properties, or in the column that the user has named.
    """
    columns = [layer.columns[layer.chosen_column]] if layer.chosen_column else list(layer.columns.values())
    rows = zip(*columns, strict=True) if columns else [()] * len(layer.numbers)
    first_rows: dict[Any, int] = {}
    firsts = [first_rows.setdefault(row if any(row) else number, number) for number, row in enumerate(rows)]
    return np.searchsorted(list(first_rows.values()), firsts), list(first_rows.values())


def _names_of(layer: Layer, rows: list[int]) -> tuple[list[str], list[str]]:
    """The name of each area, and notices. Names that clash become `name (id)`, as those of sites do."""
    cells = {title: [column[row] for row in rows] for title, column in layer.columns.items()}

    def titled(keys: tuple[str, ...]) -> list[str]:
        return [title for key in keys for title in cells if read_title(title).key == key and any(cells[title])]

    title = layer.chosen_column or next(iter(titled(_NAME_KEYS)), "")
    own_names = cells[title] if title else [""] * len(rows)

    def tells_apart(other: str) -> bool:
        """Whether a column tells those areas apart that their names do not."""
        pairs = [pair for pair in zip(own_names, cells[other], strict=True) if not pair[0] or counts[pair[0]] > 1]
        return all(own for _, own in pairs) and len(set(pairs)) == len(pairs)

    counts = Counter(own_names)
    id_title = next(filter(tells_apart, [*titled(_ID_KEYS), *layer.label_columns]), "")
    ids = cells[id_title] if id_title else [str(layer.numbers[row]) for row in rows]
    advice = f"'{layer.path}#COLUMN' names them by a column, and joins those that agree in it"
    if not title:
        is_guessed = cells and id_title not in titled(_ID_KEYS)
        return ids, [f"the areas are named by {id_title or 'their numbers'}; {advice}"] if is_guessed else []

    names = [
        name if name and counts[name] == 1 else f"{name} ({own})" if name else own
        for name, own in zip(cells[title], ids, strict=True)
    ]
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise UsageError(f"{layer.path}: several areas would be named {twice[0]!r}; give each a name of its own")
    clashing = brief_list(name for name, count in counts.items() if name and count > 1)
    return names, [f"several areas are named {clashing}, so they get their ids too; {advice}"] if clashing else []


def _properties_of(layer: Layer, owners: Indices, names: list[str]) -> list[dict[str, str]]:
    """For each area, the other properties in which all its features agree."""
    found: list[dict[str, str]] = [{} for _ in names]
    for title, column in layer.columns.items():
        if all(text == names[owner] for owner, text in zip(owners, column, strict=True)):
            continue
        for owner, text in zip(owners.tolist(), column, strict=True):
            if found[owner].setdefault(title, text) != text:
                found[owner][title] = ""
    return found


def _valid_polygons(layer: Layer, labels: list[str]) -> tuple[Shapes, Indices]:
    """Every polygon, and the feature that it is of. Raises UsageError for the features that have anything else."""
    import shapely

    collected, outer = shapely.get_parts(layer.shapes, return_index=True)
    parts, inner = shapely.get_parts(collected, return_index=True)  # a collection may hold a multipolygon
    features = outer[inner][~shapely.is_empty(parts)]
    parts = parts[~shapely.is_empty(parts)]
    faults = dict.fromkeys(set(range(len(labels))).difference(features.tolist()), "has no shape, or an open ring")
    for number in np.flatnonzero(shapely.get_type_id(parts) != _POLYGON):
        faults[features[number]] = f"is a {parts[number].geom_type}, not a polygon"
    if not faults:
        if layer.crs is None or layer.crs.is_geographic:
            parts = _without_jumps(parts, may_hold_a_pole=False)
        for number in np.flatnonzero(~shapely.is_valid(parts)):
            reason = shapely.is_valid_reason(parts[number]).replace("[", " at ").removesuffix("]")
            faults[features[number]] = f"is no valid polygon: {reason.lower()}. QGIS's Fix Geometries mends that"
    if faults:
        first, *others = sorted(faults)
        more = (
            [f"These features are invalid too: {brief_list(labels[feature] for feature in others)}"] if others else []
        )
        raise UsageError(f"{layer.path}: {labels[first]} {faults[first]}", *more)
    return parts, features


def _of_short_ways(layer: Layer, parts: Shapes, features: Indices, labels: list[str]) -> list[str]:
    """A notice of the features in which `_without_jumps` has turned an edge round."""
    import shapely

    west, _, east, _ = shapely.bounds(layer.shapes).T
    new_west, _, new_east, _ = shapely.bounds(parts).T
    turned = np.unique(features[(new_west < west[features] - 1) | (new_east > east[features] + 1)])
    listed = brief_list(labels[feature] for feature in turned)
    return [f"an edge across more than 180° of longitude takes the short way round, in {listed}"] if listed else []


def _without_jumps(polygons: Shapes, *, may_hold_a_pole: bool) -> Shapes:
    """The polygons with the longitudes running on where an edge crosses the date line."""
    import shapely

    west, _, east, _ = shapely.bounds(polygons).T
    polygons = polygons.copy()
    for number in np.flatnonzero(east - west > 180):
        rings = map(shapely.get_coordinates, shapely.get_rings(polygons[number]))
        outer, *holes = (_unwrapped(ring, may_hold_a_pole=may_hold_a_pole) for ring in rings)
        for hole in holes:
            hole[:, 0] -= 360 * np.floor((hole[:, 0].mean() - outer[:, 0].min()) / 360)
        polygons[number] = shapely.Polygon(outer, holes)
    return polygons


def _unwrapped(ring: Floats, *, may_hold_a_pole: bool) -> Floats:
    """A ring whose edges take the short way, unless it goes round the earth as it is written."""
    longitude, latitude = np.unwrap(ring[:, 0], period=360), ring[:, 1]
    is_closed = abs(longitude[-1] - longitude[0]) < 180
    if is_closed:
        longitude[-1] = longitude[0]
        return np.column_stack([longitude, latitude]) if np.ptp(longitude) else ring
    if not may_hold_a_pole:
        return ring
    pole = np.copysign(90, latitude.mean())
    return np.vstack([np.column_stack([longitude, latitude]), [[longitude[-1], pole], [longitude[0], pole], ring[0]]])


def _places_within(polygons: Shapes, owners: Indices) -> Floats:
    """The latitude and longitude of a place in the largest part of each area."""
    import shapely

    by_size = np.lexsort((-shapely.area(polygons), owners))
    largest = by_size[np.unique(owners[by_size], return_index=True)[1]]
    places: Floats = shapely.get_coordinates(shapely.point_on_surface(polygons[largest]))[:, ::-1]
    places[places[:, 1] < -180, 1] += 360
    return places.round(_DECIMALS)


def _digest_of(layer: Layer, names: list[str], owners: Indices) -> str:
    """A digest of the shapes as the file has them, so that it does not change with the versions of the libraries."""
    import shapely

    crs = layer.crs and (layer.crs.to_authority() or layer.crs.name)
    digest = hashlib.sha256(json.dumps([names, owners.tolist(), crs]).encode())
    digest.update(shapely.get_coordinates(layer.shapes).astype("<f8").tobytes())
    return digest.hexdigest()[:32]
