"""Pairs the parameters of GRIB1 with their codes in GRIB2.

A parameter without such a code keeps its own, 192.table.number, and gets its description from `own_entries`.
"""

import csv
from collections.abc import Iterator
from pathlib import Path

from gpudecode.grib.edition1.parameters import OWN_DISCIPLINE, WMO_TABLE
from gpudecode.grib.octets import MISSING
from gpudecode.grib.parameters import ECMWF, JMA, NCEP
from gpudecode.grib.tables import Code
from tools.parameter_tables import definitions

COLUMNS = ("code", "surfaces", "process", "hours")

_FIRST_LOCAL = 128
_NARR_TABLE = 131  # it agrees with the WMO's below 128
_JRA55_TABLE = 200
_PROCESSES = {"avg": "0", "accum": "1", "max": "2", "min": "3"}
# What the WMO's parameters are over a time range that names no statistic.
_WMO_PROCESSES = {15: "2", 16: "3", **dict.fromkeys((57, 61, 62, 63, 78, 79, 90, 99), "1")}
_PER_DAY_AT_JMA = (57, 61, 62, 63, 64, 90)  # in mm a day, where the WMO has amounts
_CODES_AT_JMA = {
    146: "0.6.15",
    155: "2.0.10",
    160: "0.4.53",
    161: "0.4.52",
    163: "0.5.8",
    204: "0.4.7",
    205: "0.5.3",
    211: "0.4.8",
    212: "0.5.4",
    219: "0.2.21",
    227: "0.1.69",
    228: "0.1.83",
    229: "0.1.84",
}
# In the order of preference. ECMWF's files use the tables up to version 33.
_CONCEPTS_IN_GRIB2 = (
    "paramId.lte33.def",
    "paramId.def",
    "localConcepts/ecmf/paramId.lte33.def",
    "localConcepts/ecmf/paramId.def",
)
# A concept with any other condition, such as a chemical or a threshold, has no plain code.
_PLAIN_CONDITIONS = (
    "FixedSurface",
    "typeOfStatisticalProcessing",
    "lengthOfTimeRange",
    "indicatorOfUnitForTimeRange",
    "localTablesVersion",
)

Row = tuple[str, str, str, str]


def rows() -> Iterator[tuple[object, ...]]:
    """The rows of all tables, in order."""
    listed = _listed()
    wmo = {number: code for (table, number), code in listed.items() if table == WMO_TABLE and number < _FIRST_LOCAL}
    plain = {number: (code, "", _WMO_PROCESSES.get(number, ""), "") for number, code in wmo.items()}
    ncep = {key: (code, "", "", "") for key, code in listed.items() if key[0] != WMO_TABLE or key[1] not in wmo}
    jma = {number: row for number, row in plain.items() if number not in _PER_DAY_AT_JMA}
    jma |= {number: (code, "", "", "") for number, code in _CODES_AT_JMA.items()}
    tables: dict[int | None, dict[tuple[int, int], Row]] = {
        None: {(WMO_TABLE, number): row for number, row in plain.items()},
        NCEP: ncep | {(_NARR_TABLE, number): row for number, row in plain.items()},
        JMA: {(_JRA55_TABLE, number): row for number, row in jma.items()},
        ECMWF: _ecmwf(),
    }
    for centre, table in tables.items():
        for key, row in sorted(table.items()):
            yield centre, OWN_DISCIPLINE, *key, *row


def own_entries(centre: int) -> Iterator[tuple[Code, str, str]]:
    """The description and the units of each parameter that keeps its own code."""
    has_code = {tuple(row[1:4]) for row in rows() if row[0] == centre and row[4]}
    folder = f"localConcepts/{definitions.FOLDER_OF_CENTRE[centre]}"
    units = definitions.edition1_concepts(f"{folder}/units.def")
    for key, name in definitions.edition1_concepts(f"{folder}/name.def").items():
        code = (OWN_DISCIPLINE, *key)
        if code not in has_code:
            yield code, name, units[key].replace("per day", "day-1")


def _listed() -> dict[tuple[int, int], str]:
    lines = Path(__file__).with_name("edition1_ncep.tsv").read_text("utf-8").splitlines()[1:]
    return {(int(row["table"]), int(row["number"])): row["code"] for row in csv.DictReader(lines, delimiter="\t")}


def _ecmwf() -> dict[tuple[int, int], Row]:
    """ECMWF's parameters, through the number that each has in both editions."""
    in_grib2: dict[str, definitions.Concept] = {}
    for path in _CONCEPTS_IN_GRIB2:
        for concept in definitions.concepts(path):
            is_plain = all(key.endswith(_PLAIN_CONDITIONS) for key in concept.conditions)
            is_plain = is_plain and concept.conditions.get("typeOfStatisticalProcessing", "0").isdigit()
            if is_plain and concept.code[0] != OWN_DISCIPLINE:
                in_grib2.setdefault(concept.value, concept)
    step_types = definitions.edition1_concepts("localConcepts/ecmf/stepTypeForConversion.def")
    table = {}
    for key, identifier in definitions.edition1_concepts("localConcepts/ecmf/paramId.def").items():
        process = _PROCESSES.get(step_types.get(key, ""), "")
        if identifier in in_grib2:
            _, code, conditions = in_grib2[identifier]
            process = conditions.get("typeOfStatisticalProcessing", process)
            hours = conditions.get("lengthOfTimeRange", "")
            table[key] = (".".join(map(str, code)), _surfaces(conditions), process, hours)
        elif process:
            table[key] = ("", "", process, "")
    return table


def _surfaces(conditions: dict[str, str]) -> str:
    """The twelve octets of section 4 that give the level, in hexadecimal; empty if the parameter implies none."""
    if "typeOfFirstFixedSurface" not in conditions:
        return ""
    octets = b""
    for place in ("First", "Second"):
        octets += bytes([int(conditions.get(f"typeOf{place}FixedSurface", MISSING))])
        value = conditions.get(f"scaledValueOf{place}FixedSurface", "")
        if value.isdigit():
            octets += bytes([int(conditions[f"scaleFactorOf{place}FixedSurface"])]) + int(value).to_bytes(4)
        else:
            octets += b"\xff" * 5
    return octets.hex()
