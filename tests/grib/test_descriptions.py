"""Descriptions and units of the parameters that have no name."""

import subprocess
import sys

import eccodes
import pytest

from gpudecode.grib.descriptions import description_of, long_name_of
from gpudecode.grib.tables import rows_of
from tests.support import messages as m
from tests.support.corpus import corpus_file
from tests.support.variables import CANADA, DWD, ECMWF, JMA, MRMS, NCEP, NDFD, table, variable


@pytest.mark.parametrize(
    ("centre", "code", "description", "units"),
    [
        (CANADA, (0, 1, 18), "Absolute humidity", "kg m-3"),
        (NCEP, (0, 0, 193), "Temperature Tendency by All Radiation", "K s-1"),
        (59, (0, 0, 193), "Temperature Tendency by All Radiation", "K s-1"),
        (NDFD, (0, 0, 193), "Apparent Temperature", "K"),
        (NDFD, (0, 1, 193), "Precipitation Potential Index", "%"),
        (NDFD, (0, 2, 226), "Transport Wind Direction", "degree"),
        (MRMS, (209, 7, 0), "Model Surface temperature", "degC"),
        (DWD, (0, 1, 193), "Sub-grid scale cloud water", "kg kg-1"),
        (ECMWF, (192, 128, 11), "U component of divergent wind", "m s-1"),
        (JMA, (0, 1, 232), "Snow depth", "m"),
        (JMA, (0, 1, 208), "Landslide risk index", "1"),
        (CANADA, (0, 0, 193), "", ""),
        (JMA, (192, 128, 11), "", ""),
        (NCEP, (255, 255, 255), "", ""),
    ],
)
def test_a_code_has_the_description_and_units_of_its_own_centre(centre, code, description, units):
    found = variable(code, centre=centre)
    assert (description_of(found), found.units) == (description, units)


def test_every_parameter_of_the_wmo_has_the_description_that_eccodes_gives_and_units():
    rows = [row for row in table("descriptions.tsv") if row["centre"] is None]
    same = 0
    for row in rows:
        handle = eccodes.codes_grib_new_from_samples("GRIB2")
        eccodes.codes_set(handle, "tablesVersion", eccodes.codes_get(handle, "tablesVersionLatestOfficial", int))
        for key, value in zip(("discipline", "parameterCategory", "parameterNumber"), row["code"], strict=True):
            eccodes.codes_set(handle, key, value)
        theirs = " ".join(eccodes.codes_get(handle, "parameterName").split())
        eccodes.codes_release(handle)
        if row["description"].startswith(theirs):
            same += 1
    assert same > 1300  # the rest were withdrawn, or are newer than this ecCodes
    assert [row["code"] for row in rows if not row["units"]] == []


@pytest.mark.parametrize("name", ["gfs.e751e8d.grb", "hrrr.wrfsubhf.sample.grib2", "nam.t00z.awp21100.tm00.grib2"])
def test_every_field_of_real_files_has_a_description_and_units(name):
    fields, _, _ = m.scan_bytes(corpus_file(name).read_bytes())
    variables = {field.product.variable for field in fields}
    assert variables
    assert [found.key for found in variables if not (found.units and description_of(found))] == []


@pytest.mark.parametrize(
    ("code", "processes", "name", "long_name"),
    [
        ((0, 1, 8), (1,), "precipitation_3h", "precipitation 3h"),
        ((0, 1, 232), (), "param_0_1_232", "Snow depth"),
        ((0, 1, 233), (1,), "param_0_1_233_accum_2", "Depth of snowfall accum 2"),
        ((0, 1, 233), (1,), "param_0_1_233_3h", "Depth of snowfall 3h"),
        ((0, 1, 250), (), "param_0_1_250", "param 0 1 250"),
    ],
)
def test_a_long_name_has_the_description_in_place_of_numbers(code, processes, name, long_name):
    assert long_name_of(variable(code, *processes), name) == long_name


@pytest.mark.parametrize("name", ["descriptions.tsv", "short_names.tsv"])
def test_the_search_finds_every_row_of_a_table(name):
    rows = table(name)
    keys = {(row["centre"], row["code"]) for row in rows}
    assert sum(len(rows_of(name, centre, code)) for centre, code in keys) == len(rows)


def test_no_large_table_is_read_for_a_parameter_with_a_name():
    program = """
from gpudecode.grib import tables
from gpudecode.grib.levels import parse_level
from gpudecode.grib.variable import describe
from gpudecode.grib.vectors import vector_partner
describe(34, (0, 1, 52), parse_level(bytes([1] + [255] * 11), 34), 1, [])
vector_partner((0, 2, 234), 7)
assert tables._lines.cache_info().currsize == 0
"""
    subprocess.run([sys.executable, "-c", program], check=True)
