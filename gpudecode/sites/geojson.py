"""Reads the points of a GeoJSON document."""

from collections.abc import Mapping
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.sites.names import Entry, place_suffix
from gpudecode.sites.site import Site, check_on_earth
from gpudecode.sites.titles import ID_KEYS, NAME_KEYS_WITHOUT_IDS, read_title

_NAME_KEYS = (*NAME_KEYS_WITHOUT_IDS, "title", "label")
_LABEL_KEYS = (*_NAME_KEYS, *ID_KEYS)
_WGS84_RADIUS = 6378137  # metres; shared by GRS 80, and so by JGD2011 and the other datums of today
_MAX_DEGREES = 360  # a larger coordinate is most likely in metres
_CRS_ADVICE = "export it as WGS 84 (EPSG:4326)"


def geojson_entries(document: Mapping[str, Any], source: str) -> list[Entry]:
    """The points of a FeatureCollection, a Feature, a Point or a MultiPoint. Unnamed points are numbered."""
    _check_crs(document, source)
    entries: list[Entry] = []
    for number, feature in enumerate(_features(document, source), start=1):
        where = f"feature {number}"
        place = f"{source}, {where}"
        if not isinstance(feature, dict) or feature.get("type") != "Feature":
            raise UsageError(f"{place}: this is not a Feature")
        _check_crs(feature, place)
        texts = _property_texts(feature)
        properties = {read_title(title).key: text for title, text in reversed(texts) if text}  # the first one wins
        ids = (*(properties.get(key, "") for key in ID_KEYS), _text(feature.get("id")))
        labels = [*(properties.get(key, "") for key in _NAME_KEYS), *ids]
        name = next((label for label in labels if label), "")
        others = tuple(
            (title, text) for title, text in texts if text != name or read_title(title).key not in _LABEL_KEYS
        )
        positions = _positions(feature.get("geometry"), place)
        for index, position in enumerate(positions, start=1):
            site = _site(name or str(len(entries) + 1), position, place)
            suffix = place_suffix(index) if name and len(positions) > 1 else ""
            entries.append(Entry(site, where, ids, suffix, others))
    if not entries:
        raise UsageError(f"{source}: there is no feature")
    return entries


def _features(document: Mapping[str, Any], source: str) -> list[Any]:
    if document["type"] == "Feature":
        return [document]
    if document["type"] != "FeatureCollection":
        return [{"type": "Feature", "geometry": document}]
    features = document.get("features")
    if not isinstance(features, list):
        raise UsageError(f"{source}: the FeatureCollection has no list of features")
    return features


def _property_texts(feature: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The title and the text of each property. The text is empty unless the value is a string or a number."""
    properties = feature.get("properties")
    return [(title, _text(value)) for title, value in properties.items()] if isinstance(properties, dict) else []


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    return str(value).removesuffix(".0") if _is_number(value) else ""


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _positions(geometry: Any, place: str) -> list[Any]:
    if not isinstance(geometry, dict):
        raise UsageError(f"{place}: the feature has no geometry")
    _check_crs(geometry, place)
    kind = geometry.get("type")
    coordinates = geometry.get("coordinates")
    if kind == "Point":
        return [coordinates]
    if kind != "MultiPoint":
        raise UsageError(
            f"{place}: the geometry is {kind!r}, but a site is a Point or a MultiPoint; for polygons, use --areas"
        )
    if not isinstance(coordinates, list) or not coordinates:
        raise UsageError(f"{place}: the MultiPoint has no coordinates")
    return coordinates


def _site(name: str, position: Any, place: str) -> Site:
    pair = position[:2] if isinstance(position, list) else []  # a third number is the height
    if len(pair) < 2 or not all(_is_number(number) for number in pair):
        raise UsageError(f"{place}: the coordinates are not two numbers, longitude and latitude")
    if any(abs(number) > _MAX_DEGREES for number in pair):
        raise UsageError(f"{place}: the coordinates {pair} are not degrees; {_CRS_ADVICE}")
    longitude, latitude = pair
    check_on_earth(latitude, longitude, place, "GeoJSON has the longitude first")
    return Site(name, float(latitude), float(longitude))


def _check_crs(holder: Mapping[str, Any], place: str) -> None:
    """Refuse a `crs`, which older GeoJSON may have, unless its coordinates are those of WGS 84 to a few metres."""
    member = holder.get("crs")
    if member is None:
        return
    # pyproj is slow to import, and most files name no CRS.
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    name = _crs_name(member)
    try:
        crs = CRS.from_string(name)
    except (CRSError, ValueError):
        raise UsageError(f"{place}: the crs {name or member!r} is unknown; {_CRS_ADVICE}") from None
    if not crs.is_geographic or crs.axis_info[0].unit_name != "degree":
        raise UsageError(f"{place}: the crs {name!r} is not in degrees; {_CRS_ADVICE}")
    if not crs.ellipsoid or crs.ellipsoid.semi_major_metre != _WGS84_RADIUS:
        raise UsageError(f"{place}: the crs {name!r} has an older datum, which shifts every place; {_CRS_ADVICE}")


def _crs_name(member: Any) -> str:
    properties = member.get("properties") if isinstance(member, dict) else None
    if not isinstance(properties, dict):
        return _text(member)
    if "code" in properties:
        return f"EPSG:{_text(properties['code'])}"
    return _text(properties.get("name"))
