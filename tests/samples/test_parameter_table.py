"""The parameter table, against the WMO tables that ecCodes carries."""

import csv
import re
from collections import defaultdict
from importlib.resources import files

import eccodes
import pytest

from gpudecode.samples.quantities import QUANTITIES

NCEP, JMA = "7", "34"
LINES = files("gpudecode.grib").joinpath("parameters.tsv").read_text("utf-8").splitlines()
ROWS = list(csv.DictReader(LINES, delimiter="\t"))
WMO_ROWS = [row for row in ROWS if not row["centre"]]
OUR_SPELLING = {
    "numeric": "1",
    "proportion": "1",
    "-": "1",
    "gpm": "m",
    "d": "day",
    "db": "dBZ",
    "deg": "degree",
    "degree true": "degree",
    "deg n": "degrees_north",
    "deg e": "degrees_east",
}


def code(row):
    return int(row["discipline"]), int(row["category"]), int(row["number"])


def as_udunits(units):
    if re.match(r"(code table )?4\.\d+$", units.lower()):
        return "1"
    return OUR_SPELLING.get(units.lower()) or re.sub(r"/(\w+)", r" \1-1", units).strip()


def wmo_units(row):
    handle = eccodes.codes_grib_new_from_samples("GRIB2")
    eccodes.codes_set(handle, "tablesVersion", eccodes.codes_get(handle, "tablesVersionLatestOfficial", int))
    for key, value in zip(("discipline", "parameterCategory", "parameterNumber"), code(row), strict=True):
        eccodes.codes_set(handle, key, value)
    units = eccodes.codes_get(handle, "parameterUnits")
    eccodes.codes_release(handle)
    return as_udunits(units)


def test_wmo_rows_have_the_units_of_the_wmo_tables():
    assert {code(row): row["units"] for row in WMO_ROWS} == {code(row): wmo_units(row) for row in WMO_ROWS}


def test_rows_are_whole_and_in_order_with_no_code_twice():
    assert {line.count("\t") for line in LINES} == {6}
    keys = [(int(row["centre"] or 0), code(row)) for row in ROWS]
    assert keys == sorted(set(keys))
    assert all(re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", row["name"]) and row["units"] for row in ROWS)


def test_local_codes_and_only_they_name_a_centre():
    assert [row for row in ROWS if bool(row["centre"]) != (max(code(row)) >= 192)] == []


@pytest.mark.parametrize("centre", sorted({row["centre"] for row in ROWS} - {""}))
def test_a_name_means_one_thing_to_a_centre(centre):
    by_name = defaultdict(list)
    for row in ROWS:
        is_of_jra55 = (row["centre"], row["discipline"]) == (JMA, "192")  # GRIB1 only, with the rates in mm a day
        if row["centre"] in ("", centre) and not is_of_jra55:
            by_name[row["name"]].append(row)
    for first, *others in by_name.values():
        # NCEP still uses local codes for quantities that the WMO has since adopted.
        twin = [(NCEP, first["units"], first["standard_name"])] if not first["centre"] else []
        assert [(row["centre"], row["units"], row["standard_name"]) for row in others] in ([], twin), first


def test_the_samples_use_the_names_of_the_table():
    names = {code(row): row["name"] for row in ROWS if row["centre"] in ("", JMA)}
    assert [names.get(quantity.code) for quantity in QUANTITIES.values()] == list(QUANTITIES)
