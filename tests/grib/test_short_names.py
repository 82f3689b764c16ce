"""The names that wgrib2 and ecCodes give a variable."""

import re

import eccodes
import pytest

from gpudecode.grib.short_names import short_names_of
from tests.support import messages as m
from tests.support.corpus import corpus_file
from tests.support.variables import CANADA, DWD, ECMWF, JMA, NCEP, eccodes_keys, message, variable, variable_in

AT_2M = (103, 0, 2)


def names_in(values):
    """Less ecCodes' stand-ins for a name that it lacks."""
    return {value for value in values if not re.fullmatch(r"unknown|~|p\d+", value)}


@pytest.mark.parametrize(
    ("code", "processes", "options", "wgrib2"),
    [
        ((0, 0, 0), (), {"level": AT_2M}, "TMP"),
        ((0, 0, 0), (), {"level": (100, 0, 50000)}, "TMP"),
        ((0, 0, 0), (2,), {"level": AT_2M}, "TMP"),
        ((0, 0, 0), (6,), {"level": (100, 0, 50000), "centre": DWD}, "TMP"),
        ((0, 0, 0), (0, 2), {"level": AT_2M}, "TMP"),
        ((0, 2, 2), (), {"level": (103, 0, 10)}, "UGRD"),
        ((0, 2, 2), (), {"level": (103, 0, 80)}, "UGRD"),
        ((0, 3, 0), (), {"level": (101,)}, "PRES"),
        ((0, 3, 0), (), {}, "PRES"),
        ((0, 3, 1), (), {"level": (101,)}, "PRMSL"),
        ((0, 1, 52), (), {}, "TPRATE"),
        ((0, 1, 52), (1,), {}, "TPRATE"),
        ((0, 1, 52), (195, 1), {}, "TPRATE"),
        ((0, 1, 192), (), {"centre": NCEP}, "CRAIN"),
        ((0, 20, 2), (), {"level": (105, 0, 9), "template": (40,), "before": bytes(2)}, "MASSMR"),
    ],
)
def test_the_names_are_wgrib2s_and_then_exactly_those_of_eccodes(code, processes, options, wgrib2):
    data = message(code, *processes, **options)
    first, *others = short_names_of(variable_in(data))
    assert (first, set(others)) == (wgrib2, names_in(eccodes_keys(data, "shortName", "cfVarName")))


@pytest.mark.parametrize(
    "name",
    [
        "20240101000000-0h-oper-fc.grib2.0-10",
        "gfs.e751e8d.grb",
        "hrrr.wrfsubhf.sample.grib2",
        "icon-d2_t_2m_ccsds.grib2",
        "s2s_control_2026-08-10T00Z.grib2",
        "tigge.grb",
    ],
)
def test_fields_of_real_files_have_the_names_that_eccodes_gives(name):
    checked = 0
    with corpus_file(name).open("rb") as file:
        for handle in iter(lambda: eccodes.codes_grib_new_from_file(file), None):
            theirs = names_in(eccodes.codes_get(handle, key) for key in ("shortName", "cfVarName"))
            fields, _, _ = m.scan_bytes(eccodes.codes_get_message(handle))
            eccodes.codes_release(handle)
            assert theirs <= set(short_names_of(fields[0].product.variable))
            checked += len(theirs)
    assert checked


def test_a_quantity_at_1p5m_has_the_names_of_2m_too():
    assert short_names_of(variable((0, 0, 0), level=(103, 1, 15))) == ("TMP", "2t", "t2m", "t")
    assert short_names_of(variable((0, 0, 0), level=(103, 0, 10))) == ("TMP", "t")


@pytest.mark.parametrize("centre", [JMA, NCEP, CANADA, DWD, ECMWF])
@pytest.mark.parametrize("code", [(0, 1, 7), (0, 1, 8), (0, 1, 52)])
def test_total_precipitation_is_tp_under_each_code(centre, code):
    assert "tp" in short_names_of(variable(code, 1, centre=centre))
    assert "tp" not in short_names_of(variable((0, 1, 52), 0, centre=centre))


def test_dwds_own_names_stand_beside_the_common_ones():
    assert short_names_of(variable((0, 0, 0), level=AT_2M, centre=DWD)) == ("TMP", "2t", "T_2M", "t2m")


def test_a_local_code_has_no_name_at_another_centre():
    assert short_names_of(variable((0, 1, 193), 1, centre=ECMWF)) == ("tp",)
    assert short_names_of(variable((0, 1, 193), 1, centre=CANADA)) == ()
