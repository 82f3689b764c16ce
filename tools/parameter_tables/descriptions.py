"""Gathers each parameter's description, units, meaning and short name."""

import ast
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gpudecode.grib.octets import MISSING
from gpudecode.grib.parameters import DWD, ECMWF, JMA, MRMS, NCEP, NDFD, defining_centre, is_local
from gpudecode.grib.tables import Code
from tools.parameter_tables import definitions, edition1, kinds
from tools.parameter_tables.spelling import as_udunits

COLUMNS = ("description", "units", "kind", "traits", "categories", "short_name")

_MRMS_DISCIPLINE = 209
_FIRE_WEATHER = ((0, 192, 192), (0, 192, 194))  # NDFD's outlooks, which have names for all of NCEP
_PLACEHOLDER = re.compile(r"reserved|missing$|dummy|experimental product|unknown|spare|not used|$", re.IGNORECASE)
_WITH_UNITS = re.compile(r"(.*?)\s*\(((?:[^()]|\([^()]*\))*)\)")
_NOT_UNITS = re.compile("defined by|settling|Konvektiver|mass density")  # in brackets at the end of a line

# Where a source gives no units, or wrong ones, and the quantity leaves no doubt.
_CORRECTED_UNITS = {
    (NCEP, (0, 0, 204)): "J m-2",  # tropical cyclone heat potential
    (NCEP, (10, 0, 193)): "m",  # wave length
    **{(NCEP, (3, 192, number)): "K" for number in range(52, 62)},  # brightness temperatures
}


class Entry(NamedTuple):
    """What one source says of a parameter, in its own spelling."""

    description: str
    units: str
    short_name: str = ""  # that of wgrib2; for JMA, ours


Table = dict[Code, Entry]


def rows(grib2io: Path, gdal: Path) -> Iterator[tuple[object, ...]]:
    """The rows of all tables, in order. Within a centre's table, a later source overrules an earlier one."""
    noaa = _grib2io(grib2io, suffix="")
    mrms = {code: entry for code, entry in noaa.items() if code[0] == _MRMS_DISCIPLINE}
    ndfd = _with_ncep_names(_gdal(gdal, "NDFD"), noaa) | _grib2io(grib2io, suffix="_ndfd")
    fire_weather = {code: ndfd.pop(code)._replace(units="1") for code in _FIRE_WEATHER}
    tables = {
        None: _wmo(noaa),
        NCEP: {code: entry for code, entry in noaa.items() if code not in mrms} | fire_weather,
        NDFD: ndfd,
        JMA: _of_edition_1(JMA) | _jma(),
        DWD: _eccodes_local(DWD),
        ECMWF: _of_edition_1(ECMWF) | _eccodes_local(ECMWF),
        MRMS: _gdal(gdal, "MRMS") | mrms,
    }
    for centre, table in tables.items():
        for code, entry in sorted(table.items()):
            belongs_here = is_local(code) == (centre is not None)
            if belongs_here and code[2] != MISSING:
                description = " ".join(entry.description.split())
                units = _units(centre, code, entry)
                kind = kinds.kind_of(centre, code, description, units, entry.units)
                traits = " ".join(kinds.traits_of(code, description, units, entry.units))
                yield (
                    centre,
                    *code,
                    description,
                    units,
                    kind,
                    traits,
                    kinds.categories_of(entry.units),
                    entry.short_name,
                )


def _units(centre: int | None, code: Code, entry: Entry) -> str:
    if centre == DWD and entry.description.lower().startswith("prob"):
        return "%" if entry.units == "%" else ""  # its table mostly gives the units of the threshold
    return _CORRECTED_UNITS.get((centre, code)) or as_udunits(entry.units, entry.description)


def _wmo(noaa: Table) -> Table:
    """Every version of the WMO's table, since a code that was withdrawn is still in old files."""
    table: Table = {}
    for version in range(1, definitions.latest_wmo_version() + 1):
        table |= _eccodes_table(f"tables/{version}")
    for code in table.keys() & noaa.keys():
        table[code] = table[code]._replace(short_name=noaa[code].short_name)
    return table


def _with_ncep_names(ndfd: Table, noaa: Table) -> Table:
    """GDAL's abbreviations are not wgrib2's, so NCEP's stand in where NDFD means the same by a code."""
    table = dict(ndfd)
    for code in ndfd.keys() & noaa.keys():
        if defining_centre(NDFD, code) == NCEP:
            table[code] = ndfd[code]._replace(short_name=noaa[code].short_name)
    return table


def _eccodes_local(centre: int) -> Table:
    """A centre's own code table, and the concept with the fewest conditions for each code that is not in it."""
    folder = definitions.FOLDER_OF_CENTRE[centre]
    table = {}
    for variant in (".legacy", ""):
        names = definitions.concepts(f"localConcepts/{folder}/name{variant}.def")
        units = definitions.concepts(f"localConcepts/{folder}/units{variant}.def")
        pairs = sorted(zip(names, units, strict=True), key=lambda pair: -len(pair[0].conditions))
        table |= _without_placeholders({name.code: Entry(name.value, unit.value) for name, unit in pairs})
    for code, entry in _eccodes_table(f"tables/local/{folder}/1").items():
        lacks_units = not as_udunits(entry.units, "")
        if lacks_units and code in table:
            table[code] = entry._replace(units=table[code].units)
        else:
            table[code] = entry
    return table


def _of_edition_1(centre: int) -> Table:
    return _without_placeholders({code: Entry(name, units) for code, name, units in edition1.own_entries(centre)})


def _eccodes_table(folder: str) -> Table:
    table = {}
    for code, line in definitions.parameter_lines(folder):
        parts = _WITH_UNITS.fullmatch(line)
        has_units = parts and not _NOT_UNITS.search(parts[2])
        table[code] = Entry(parts[1], parts[2]) if has_units else Entry(line, "")
    return _without_placeholders(table)


def _grib2io(folder: Path, suffix: str) -> Table:
    """Read the dictionaries called table_4_2_<discipline>_<category><suffix>, without running their modules."""
    table = {}
    for path in sorted(folder.glob("section4_discipline*.py")):
        assignments = [node for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.Assign)]
        for assignment in assignments:
            name = re.fullmatch(rf"table_4_2_(\d+)_(\d+){suffix}", ast.unparse(assignment.targets[0]))
            if not name:
                continue
            for number, cells in ast.literal_eval(assignment.value).items():
                if number.isdigit():
                    description, units, wgrib2 = cells
                    entry = Entry(description, units, "" if wgrib2 == "unknown" else wgrib2)
                    table[int(name[1]), int(name[2]), int(number)] = entry
    return _without_placeholders(table)


def _gdal(folder: Path, name: str) -> Table:
    lines = (folder / f"grib2_table_4_2_local_{name}.csv").read_text("utf-8").splitlines()
    table = {}
    for row in csv.DictReader(lines):
        wgrib2 = row["short_name"] if name == "MRMS" else ""
        table[int(row["prod"]), int(row["cat"]), int(row["subcat"])] = Entry(row["name"], row["unit"], wgrib2)
    return _without_placeholders(table)


def _jma() -> Table:
    lines = Path(__file__).with_name("jma.tsv").read_text("utf-8").splitlines()
    table = {}
    for row in csv.DictReader((line for line in lines if not line.startswith("#")), delimiter="\t"):
        code = (int(row["discipline"]), int(row["category"]), int(row["number"]))
        table[code] = Entry(row["description"], row["units"], row["short_name"] or "")
    return table


def _without_placeholders(table: Table) -> Table:
    return {code: entry for code, entry in table.items() if not _PLACEHOLDER.match(entry.description)}
