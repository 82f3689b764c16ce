"""JMA's two tables of AMeDAS stations: ame_master.csv, and amedastable.json."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from gpudecode.errors import UsageError
from gpudecode.sites.angles import read_angle
from gpudecode.sites.names import Entry, place_suffix
from gpudecode.sites.rows import Row
from gpudecode.sites.site import LATITUDE, LONGITUDE, Axis, Site, check_on_earth
from gpudecode.sites.table import Table

_MASTER_KEYS = {"観測所番号", "観測所名"}
_DEGREES_AND_MINUTES = 2  # the length of a coordinate in the JSON table


def is_master_table(table: Table) -> bool:
    return {title.key for title in table.titles} >= _MASTER_KEYS


def with_instruments_numbered(entries: Sequence[Entry], rows: Sequence[Row]) -> list[Entry]:
    """Number a station's extra rows, which JMA lists if the anemometer stands elsewhere: `東京`, `東京 #2`."""
    counts: Counter[tuple[str, ...]] = Counter()
    seen_rows = set()
    numbered = []
    for entry, row in zip(entries, rows, strict=True):
        if tuple(row.cells) in seen_rows:
            continue
        seen_rows.add(tuple(row.cells))
        station = (entry.site.name, *entry.ids)
        counts[station] += 1
        is_further = counts[station] > 1 and any(entry.ids)
        numbered.append(entry._replace(suffix=place_suffix(counts[station])) if is_further else entry)
    return numbered


def is_json_table(document: Mapping[str, Any]) -> bool:
    return any(isinstance(station, dict) and "kjName" in station for station in document.values())


def json_table_entries(document: Mapping[str, Any], source: str) -> list[Entry]:
    """The stations of a table such as `{"44132": {"kjName": "東京", "lat": [35, 41.5], "lon": [139, 45.0]}}`."""
    entries = []
    for number, station in document.items():
        where = f"station {number}"
        place = f"{source}, {where}"
        name = station.get("kjName") if isinstance(station, dict) else None
        if not name or not isinstance(name, str):
            raise UsageError(f"{place}: the station has no kjName")
        latitude = _angle(station, LATITUDE, place)
        longitude = _angle(station, LONGITUDE, place)
        check_on_earth(latitude, longitude, place, "are lat and lon swapped?")
        entries.append(Entry(Site(name, latitude, longitude), where, ids=(number,)))
    return entries


def _angle(station: Mapping[str, Any], axis: Axis, place: str) -> float:
    parts = station.get(axis.abbreviation)
    if not isinstance(parts, list) or len(parts) != _DEGREES_AND_MINUTES:
        raise UsageError(f"{place}: {axis.abbreviation} is not a list of degrees and minutes, such as [35, 41.5]")
    return read_angle([str(part) for part in parts], axis, place)
