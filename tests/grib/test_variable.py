"""A variable's units and standard name, after its level and all of its statistics."""

import hashlib
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import pytest

from gpudecode.grib.levels import parse_level
from gpudecode.grib.units import amount_of, squared
from gpudecode.grib.variable import Qualifier, describe
from tests.support import messages as m
from tests.support.variables import (
    CANADA,
    DWD,
    ECMWF,
    JMA,
    MRMS,
    NCEP,
    NDFD,
    PROBABILITY,
    derived,
    eccodes_keys,
    message,
    table,
    variable,
    variable_in,
)

TEMPERATURE = (0, 0, 0)
RAIN_RATE = (0, 1, 52)
WIND_U = (0, 2, 2)
AVERAGE, ACCUMULATION, MAXIMUM = 0, 1, 2
AT_2M = (103, 0, 2)


def level(kind, centre=JMA):
    return parse_level(m.surface(kind, 0, 1) + m.surface(), centre)


def test_names_and_keys_are_those_of_the_first_release():
    categories = [(0, 0), (0, 1), (0, 13), (2, 0), (10, 2), (209, 6)]
    codes = [(*category, number) for category in categories for number in range(256)]
    ground = level(1)
    digest = hashlib.sha256()
    for centre, code, process in product((NCEP, NDFD, JMA, CANADA, DWD, ECMWF, MRMS), codes, (None, 1, 13, 196)):
        found = describe(centre, code, ground, process, [])
        digest.update(repr((found.name, found.key, found.accumulated)).encode())
    assert digest.hexdigest()[:16] == "1623895383f4676b"


@pytest.mark.parametrize("processes", [(1,), (195, 1), (2, 1), (1, 0), (0, 2, 1), (1, 1)])
def test_an_accumulation_at_any_depth_makes_a_rate_an_amount_once(processes):
    found = variable(RAIN_RATE, *processes)
    assert (found.units, found.standard_name, found.processes) == ("kg m-2", "precipitation_amount", processes)


def test_an_inner_accumulation_changes_neither_the_name_nor_whether_amounts_add_up():
    found = variable(RAIN_RATE, 195, ACCUMULATION)
    assert (found.name, found.accumulated) == ("precipitation_rate_stat195_of_1h_accum", False)


@pytest.mark.parametrize(
    ("centre", "code", "process", "units"),
    [
        (NCEP, (0, 1, 79), ACCUMULATION, "kg m-2"),
        (NCEP, (0, 2, 62), ACCUMULATION, "N m-2 s"),
        (NCEP, (0, 0, 22), ACCUMULATION, "K"),
        (NCEP, (0, 2, 39), ACCUMULATION, "m s-1"),
        (NCEP, (0, 4, 61), ACCUMULATION, "J m-2"),
        (NCEP, (0, 6, 24), ACCUMULATION, "s"),
        (ECMWF, (0, 1, 193), ACCUMULATION, "m"),
        (ECMWF, (0, 1, 193), AVERAGE, "m s-1"),
    ],
)
def test_units_over_time_are_those_of_eccodes(centre, code, process, units):
    data = bytearray(message(code, process, centre=centre))
    data[25] = 35  # the version of the WMO's tables
    (theirs,) = eccodes_keys(bytes(data), "units")
    assert variable_in(bytes(data)).units == theirs.replace("**", "") == units


@pytest.mark.parametrize(
    ("code", "units"),
    [((0, 2, 1), "m s-1"), ((0, 2, 41), "m s-1"), ((0, 2, 12), "s-1"), ((0, 1, 203), "mm h-1"), ((0, 1, 8), "kg m-2")],
)
def test_an_accumulation_leaves_speeds_amounts_and_radar_intensities_alone(code, units):
    assert variable(code, ACCUMULATION).units == variable(code, MAXIMUM, ACCUMULATION).units == units


@pytest.mark.parametrize(
    ("code", "processes", "options", "units"),
    [
        (WIND_U, (7,), {}, "m2 s-2"),
        (WIND_U, (9,), {}, "1"),
        (WIND_U, (0, 10), {}, "1"),
        (WIND_U, (12,), {}, ""),
        (WIND_U, (), derived(10), "m2 s-2"),
        (WIND_U, (), derived(3), "1"),
        (WIND_U, (7,), PROBABILITY, "%"),
        (WIND_U, (), {"template": (15,), "after": bytes([7, 0, 4])}, "m2 s-2"),
        (WIND_U, (), {"centre": NCEP, **derived(199)}, "1"),
        (RAIN_RATE, (7, 1), {}, "kg2 m-4"),
        ((0, 1, 58), (7, 1), {}, "m2"),
        (RAIN_RATE, (1,), derived(10), "kg2 m-4"),
        ((0, 16, 4), (7,), {}, ""),
    ],
)
def test_variances_ratios_and_probabilities_have_their_own_units_and_no_standard_name(code, processes, options, units):
    found = variable(code, *processes, level=AT_2M, **options)
    assert (found.units, found.standard_name) == (units, "")


@pytest.mark.parametrize(
    ("processes", "options"),
    [
        ((4,), {}),
        ((8,), {}),
        ((0, 6), {}),
        ((195,), {}),
        ((202,), {"centre": NCEP}),
        ((), {"kind": 6}),
        ((), {"kind": 18}),
        ((), derived(2)),
        ((), derived(4)),
        ((), derived(7)),
        ((), {"centre": NCEP, **derived(198)}),
    ],
)
def test_a_spread_error_or_difference_keeps_the_units_and_loses_the_standard_name(processes, options):
    found = variable(TEMPERATURE, *processes, level=AT_2M, **options)
    assert (found.units, found.standard_name) == ("K", "")


@pytest.mark.parametrize(
    ("processes", "options"),
    [
        ((0, 2), {}),
        ((6,), {}),  # its cell method says what it is
        ((196,), {}),
        ((193,), {"centre": NCEP}),
        ((), {"kind": 9}),
        ((), derived(0)),
        ((), derived(9)),
        ((), {"template": (6,), "after": bytes([90])}),
    ],
)
def test_a_mean_or_an_extreme_is_still_the_quantity(processes, options):
    assert variable(TEMPERATURE, *processes, level=AT_2M, **options).standard_name == "air_temperature"


def test_a_qualifier_is_not_the_quantity_unless_it_says_so():
    found = describe(JMA, TEMPERATURE, level(103), None, [Qualifier("anomaly", "anomaly")])
    assert (found.units, found.standard_name) == ("K", "")


def test_a_field_of_an_unknown_template_has_no_units():
    assert variable(TEMPERATURE, template=(60000,)).units == ""


@pytest.mark.parametrize(
    ("code", "first", "second", "standard_name"),
    [
        (TEMPERATURE, (1,), (), "surface_temperature"),
        (TEMPERATURE, AT_2M, (), "air_temperature"),
        (TEMPERATURE, (100, 0, 50000), (), "air_temperature"),
        (TEMPERATURE, (1,), (108, 0, 3000), "air_temperature"),
        (TEMPERATURE, (106, 1, 0), (106, 1, 1), "soil_temperature"),
        (TEMPERATURE, (1,), (106, 1, 1), "soil_temperature"),
        (TEMPERATURE, (160, 0, 5), (), "sea_water_temperature"),
        (TEMPERATURE, (162,), (), ""),
        (TEMPERATURE, (7,), (), "tropopause_air_temperature"),
        ((0, 1, 1), (106, 1, 1), (), ""),
        ((0, 3, 0), (1,), (), "surface_air_pressure"),
        ((0, 3, 0), (101,), (), "air_pressure_at_mean_sea_level"),
        ((0, 6, 1), (1,), (8,), "cloud_area_fraction"),
        ((0, 6, 1), (214,), (), "cloud_area_fraction_in_atmosphere_layer"),
        ((0, 5, 4), (8,), (), "toa_outgoing_longwave_flux"),
        ((2, 0, 2), (106, 1, 1), (), "soil_temperature"),
        ((10, 0, 8), (241, 0, 2), (), ""),
    ],
)
def test_a_standard_name_is_true_at_its_level(code, first, second, standard_name):
    assert variable(code, level=first, to=second, centre=NCEP).standard_name == standard_name


def test_all_units_parse_and_their_squares_and_amounts_are_right():
    cf_units = pytest.importorskip("cf_units")
    second = cf_units.Unit("s")
    for units in {row["units"] for row in table("parameters.tsv") + table("descriptions.tsv")} - {""}:
        parsed = cf_units.Unit(units)
        if squared(units):
            assert (parsed**2).convert(1.0, cf_units.Unit(squared(units))) == pytest.approx(1), units
        amount = amount_of(units, "rate")
        if amount:
            assert (parsed * second).is_convertible(cf_units.Unit(amount)), units


def test_all_standard_names_are_in_cfs_table_with_its_units():
    cf_units = pytest.importorskip("cf_units")
    checker = find_spec("compliance_checker") or pytest.skip("compliance-checker ships CF's table")
    root = ElementTree.parse(Path(checker.origin).with_name("data") / "cf-standard-name-table.xml")
    canonical = {entry.get("id"): entry.findtext("canonical_units") for entry in root.iter("entry")}
    levels = [level(kind, NCEP) for kind in range(256)]
    pairs = set()
    for row in table("parameters.tsv"):
        for place, process in product(levels if row["standard_name"] else [], (None, ACCUMULATION)):
            found = describe(row["centre"] or NCEP, row["code"], place, process, [])
            pairs.add((found.standard_name, found.units))
    assert {name for name, _ in pairs} - set(canonical) == {""}
    assert [
        (name, units) for name, units in pairs if name and not cf_units.Unit(units).is_convertible(canonical[name])
    ] == []
