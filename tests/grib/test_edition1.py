"""GRIB1: values, times and coordinates against ecCodes, and names against the same quantity in GRIB2."""

from datetime import datetime, timedelta
from importlib.resources import files

import eccodes
import numpy as np
import pandas as pd
import pytest

import gpudecode
from gpudecode.grib.grid_templates import geometry_of
from gpudecode.grib.octets import HeaderError
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import reference
from tests.support.archives import KINDS, make, stock_tree
from tests.support.corpus import corpus_file
from tests.support.edition1 import LATLON, as_edition_2, message, message_with, with_extension

REAL = [
    "41bytes.grib",
    "fields_with_missing_values.grib",
    "more/era5-levels-members.grib",
    "more/ecmwf-soil.grib1",
    "more/pl_regular_ll.grib",
    "more/O32_global.grib1",
    "more/test_single_with_missing.grib",
    "more/rotated_wind_20x20.grib",
    "more/tp_ecmwf.grib",
    "more/time.grb",
]
HOUR = timedelta(hours=1)
PLANE = {"Nx": 5, "Ny": 4, "latitudeOfFirstGridPoint": 30000, "longitudeOfFirstGridPoint": -110000}
PLANE |= {"DxInMetres": 81271, "DyInMetres": 81271, "scanningMode": 64}
CONE = {"gridType": "lambert", **PLANE, "LoV": -95000, "Latin1": 25000, "Latin2": 45000}
POLAR = {"gridType": "polar_stereographic", **PLANE, "orientationOfTheGrid": -105000}
MERCATOR = {"gridType": "mercator", **dict(list(LATLON.items())[:6]), "scanningMode": 64}
MERCATOR |= {"Latin": 20000, "DiInMetres": 90000, "DjInMetres": 90000}
GRIDS = {
    "northward": LATLON | {"latitudeOfFirstGridPoint": 37000, "latitudeOfLastGridPoint": 40000, "scanningMode": 64},
    "date line": LATLON | {"longitudeOfFirstGridPoint": 178000, "longitudeOfLastGridPoint": -178000},
    "westward": LATLON | {"longitudeOfFirstGridPoint": 2000, "longitudeOfLastGridPoint": -2000, "scanningMode": 128},
    "rotated": {"gridType": "rotated_ll", **LATLON, "latitudeOfSouthernPole": -40000, "longitudeOfSouthernPole": 10000},
    "Lambert": CONE,
    "Lambert on a spheroid": CONE | {"earthIsOblate": 1},
    "polar": POLAR,
    "Mercator": MERCATOR,
}


def assert_as_in_eccodes(field, data, backend="cpu"):
    handle = eccodes.codes_new_from_message(data)
    try:
        expected = reference.expected_of(handle)
        reference.assert_agrees(gpudecode.decode(field, backend)[0], expected)
        assert (np.datetime64(field.init_time), np.timedelta64(field.lead_time)) == expected[1:3]
        places = geometry_of(field.grid).positions(np.arange(field.grid.points))
        reference.assert_same_places(places, reference.places(handle), 2e-3)
    finally:
        eccodes.codes_release(handle)


def field_in(folder, data):
    (field,) = gpudecode.scan(m.write(folder, data))
    return field


def labels(field):
    return field.variable, field.units, field.group, field.level, field.init_time, field.lead_time


@pytest.mark.parametrize("name", REAL)
def test_real_files_agree_with_eccodes_and_reach_a_store(tmp_path, name):
    path = corpus_file(name)
    content = path.read_bytes()
    fields = gpudecode.scan(path)
    with path.open("rb") as file:
        assert len(fields) == eccodes.codes_count_in_file(file)
    for field in fields:
        start = field.offset - 8
        data = content[start : start + int.from_bytes(content[start + 4 : start + 7])]
        if "time.grb" in name:  # its increment has a sign, which leads ecCodes astray
            data = message_with(data, jDirectionIncrement=10_000 // (field.shape[0] - 1))
        assert_as_in_eccodes(field, data)
        if "soil" not in name:  # ecCodes makes metres of their centimetres
            assert labels(field) == labels(m.only_field(as_edition_2(data)))
    assert gpudecode.run(path, tmp_path / "a.zarr").fields_written == len(fields)


def test_the_members_of_era5():
    assert gpudecode.open(corpus_file("more/era5-levels-members.grib"))["isobaric"].member.values.tolist() == list(
        range(10)
    )


def test_totals_that_ecmwf_writes_as_instants_are_taken_apart():
    path = corpus_file("more/tp_ecmwf.grib")
    totals = gpudecode.decode(gpudecode.scan(path))
    windows = gpudecode.open(path, accumulate="12h")["surface"].precipitation_depth_12h.values[0]
    assert np.allclose(windows, np.maximum(np.diff(totals, axis=0, prepend=0), 0), atol=1e-4)


@pytest.mark.parametrize("name", GRIDS)
def test_grids(tmp_path, name):
    data = message(grid=GRIDS[name])
    assert_as_in_eccodes(field_in(tmp_path, data), data)


def test_a_southern_polar_grid_lies_where_cdo_puts_it():
    """ecCodes ignores the flag for the south pole."""
    grid = m.only_field(message(grid=POLAR | {"projectionCentreFlag": 128, "latitudeOfFirstGridPoint": -50000})).grid
    reference.assert_same_places(
        geometry_of(grid).positions(np.array([1, 5])), [[-50.0539, -49.312], [-108.926, -109.908]], 1e-3
    )


@pytest.mark.parametrize("sample", ["regular_gg_sfc", "reduced_gg_pl_48", "reduced_rotated_gg_pl_32"])
def test_gaussian_grids(tmp_path, sample):
    data = message(sample=f"{sample}_grib1", grid={})
    field = field_in(tmp_path, data)
    if "rotated" not in sample:  # ecCodes does not turn those
        assert_as_in_eccodes(field, data)
    assert not geometry_of(field.grid).why_unlocated


def test_a_region_of_a_reduced_gaussian_grid_keeps_the_points_on_its_rounded_edges(tmp_path):
    edges = {"latitudeOfFirstGridPoint": 1395, "latitudeOfLastGridPoint": -1395}
    edges |= {"longitudeOfFirstGridPoint": 563, "longitudeOfLastGridPoint": 1406}
    data = message(sample="reduced_gg_pl_32_grib1", grid={"Nj": 2, "pl": [1280, 1280], **edges}, values=np.arange(8.0))
    field = field_in(tmp_path, data)
    assert geometry_of(field.grid).longitude.tolist() == [0.28125 * n for n in range(2, 6)] * 2


@pytest.mark.parametrize("backend", ["numpy", "cpu", "cuda"])
@pytest.mark.parametrize(("bits", "decimal", "size"), [(1, 0, 1), (7, 2, 1), (16, -1, 1e9), (24, 0, 1e-9), (31, 0, 1)])
def test_values_with_a_bitmap(tmp_path, backend, bits, decimal, size):
    values = np.random.default_rng(bits).normal(0, size, 20)
    values[[0, 7, 19]] = np.nan
    data = message(values=values, bits=bits, decimalScaleFactor=decimal)
    with emulated_cupy():
        assert_as_in_eccodes(field_in(tmp_path, data), data, backend)


@pytest.mark.parametrize("values", [np.full(20, -273.15), np.where(np.arange(20) < 3, np.nan, 2), np.full(20, np.nan)])
def test_constant_and_empty_fields(tmp_path, values):
    data = message(values=values)
    assert_as_in_eccodes(field_in(tmp_path, data), data)


@pytest.mark.parametrize("rows", [1500, 2900])
def test_long_messages_are_counted_plainly_or_in_ecmwfs_way(tmp_path, rows):
    values = np.random.default_rng(0).uniform(size=rows * 2000)
    data = message(grid=LATLON | {"Ni": 2000, "Nj": rows}, values=values, bits=24)
    assert (len(data) > 1 << 24) == (rows == 2900)
    first, second = gpudecode.scan(m.write(tmp_path, data + message()))
    assert abs(gpudecode.decode(first).ravel() - values).max() < 1e-6
    assert second.offset == len(data) + 8


@pytest.mark.parametrize(
    "name",
    [
        "2t",
        "2d",
        "10u",
        "100v",
        "msl",
        "sp",
        "tp",
        "cp",
        "sf",
        "ssrd",
        "ttr",
        "tcc",
        "sd",
        "sst",
        "skt",
        "cape",
        "tcwv",
        "z",
        "lsm",
        "swh",
        "e",
        "avg_tprate",
        "mx2t3",
    ],
)
def test_ecmwfs_parameters_have_their_names_of_grib2(tmp_path, name):
    data = message(shortName=name, P1=6)
    field = field_in(tmp_path, data)
    wanted = m.only_field(as_edition_2(data))
    assert (field.variable, field.units) == (wanted.variable, wanted.units)
    assert field.lead_time == 6 * HOUR


@pytest.mark.parametrize(
    ("keys", "name", "units"),
    [
        ({"centre": 85, "indicatorOfParameter": 2, "indicatorOfTypeOfLevel": 102}, "pressure_msl", "Pa"),
        ({"centre": 7, "indicatorOfParameter": 204}, "shortwave_down", "W m-2"),
        ({"centre": 85, "indicatorOfParameter": 204}, "param_192_2_204", ""),
        ({"centre": 7, "table2Version": 131, "indicatorOfParameter": 52}, "relative_humidity", "%"),
        ({"centre": 7, "indicatorOfParameter": 71, "indicatorOfTypeOfLevel": 214}, "cloud_cover_total_low_cloud", "%"),
        ({"centre": 34, "table2Version": 200, "indicatorOfParameter": 61}, "precipitation_rate", "mm day-1"),
        ({"centre": 34, "table2Version": 200, "indicatorOfParameter": 222}, "param_192_200_222", "K day-1"),
        ({"centre": 233, "table2Version": 253}, "param_192_253_11", ""),
        ({"centre": 74, "subCentre": 98, "table2Version": 128, "indicatorOfParameter": 167}, "temperature_2m", "K"),
        ({"centre": 74, "subCentre": 98, "table2Version": 128, "indicatorOfParameter": 164}, "param_192_128_164", ""),
    ],
)
def test_the_tables_of_other_centres(keys, name, units):
    field = m.only_field(message(**keys))
    assert field.variable.removesuffix("_ground_to_top_of_atmosphere") == name
    assert field.units == units


@pytest.mark.parametrize(
    ("kind", "stated", "ending", "level"),
    [
        (100, 850, "", 850),
        (105, 2, "_2m", None),
        (125, 150, "_1p5m", None),
        (103, 1829, "", 1829),
        (107, 9950, "", 0.995),
        (109, 60, "", 60),
        (111, 300, "_depth_3m", None),
        (117, 0x8000 + 2000, "_m2pvu", None),
        (101, 50 * 256 + 100, "_500_1000hpa", None),
        (106, 30 * 256, "_3000_0m", None),
        (112, 10 * 256 + 40, "_depth_0p1_0p4m", None),
        (116, 30 * 256, "_30_0hpa_above_ground", None),
        (121, 250 * 256 + 100, "_850_1000hpa", None),
        (200, 0, "_column", None),
        (102, 0, "_msl", None),
        (150, 7, "_level254_150_7", None),
    ],
)
def test_levels(kind, stated, ending, level):
    field = m.only_field(m.patched(message(centre=7), 8 + 9, bytes([kind]) + stated.to_bytes(2)))
    assert (field.variable, field.level) == (f"temperature{ending}", level)


def test_hybrid_levels_bring_their_coefficients(tmp_path):
    data = message(sample="reduced_gg_ml_grib1", grid={}, indicatorOfParameter=130, indicatorOfTypeOfLevel=109, level=3)
    handle = eccodes.codes_new_from_message(data)
    gpudecode.run(m.write(tmp_path, data), tmp_path / "a.zarr")
    attributes = stock_tree(tmp_path / "a.zarr")["hybrid"].attrs
    found = [each for value in attributes.values() if isinstance(value, list) and len(value) > 50 for each in value]
    assert found == pytest.approx(eccodes.codes_get_array(handle, "pv"))
    assert_as_in_eccodes(field_in(tmp_path, data), data)


def timed(indicator, first, second, count=0, unit=1, **keys):
    data = message(**({"centre": 34} | keys))
    return m.only_field(m.patched(data, 8 + 17, bytes([unit, first, second, indicator]) + count.to_bytes(2)))


ERA5 = {"centre": 98, "marsClass": "ea", "marsType": "fc"}


@pytest.mark.parametrize(
    ("times", "keys", "name", "start", "end"),
    [
        ((0, 6, 99), {}, "temperature", None, 6),
        ((10, 1, 44), {}, "temperature", None, 300),
        ((0, 3, 0, 0, 13), {}, "temperature", None, 0.75),
        ((0, 180, 0, 0, 254), {}, "temperature", None, 0.05),
        ((2, 6, 12), {"indicatorOfParameter": 15}, "highest_temperature_max", 6, 12),
        ((2, 6, 12), {}, "temperature_interval", 6, 12),
        ((3, 1, 2, 0, 11), {}, "temperature_avg", 6, 12),
        ((3, 0, 1, 0, 3), {}, "temperature_avg", 0, 744),
        ((4, 0, 12), {"indicatorOfParameter": 61}, "precipitation_accum", 0, 12),
        ((5, 3, 6), {}, "temperature_diff", 3, 6),
        ((6, 12, 6), {}, "temperature_avg", -12, -6),
        ((7, 12, 6), {}, "temperature_avg", -12, 6),
        ((51, 0, 1, 30, 3), {}, "temperature_avg_climatology", 0, 744),
        ((113, 6, 6, 124), {}, "temperature_avg", 6, 744),
        ((123, 0, 6, 124), {}, "temperature_avg", 0, 738),
        ((128, 0, 3, 31), {}, "temperature_avg_of_3h_avg", 0, 723),
        ((130, 0, 6, 124), {}, "temperature_avg", 0, 744),
        ((131, 0, 6, 124), {}, "temperature_covariance", 0, 744),
        ((132, 0, 6, 124), {}, "temperature_covariance", 0, 738),
        ((0, 12, 0), {"centre": 98, "shortName": "tp"}, "precipitation_depth_accum", 0, 12),
        ((0, 12, 0), {"centre": 98, "shortName": "mx2t6"}, "temperature_2m_max", 6, 12),
        ((2, 11, 12), ERA5 | {"shortName": "mn2t"}, "temperature_2m_min", 11, 12),
        ((4, 11, 12), ERA5 | {"shortName": "tp"}, "precipitation_depth_accum", 11, 12),
        ((0, 12, 0), ERA5 | {"shortName": "tp"}, "precipitation_depth_accum", 11, 12),
        ((4, 11, 12), ERA5 | {"shortName": "tp", "marsClass": "l5"}, "precipitation_depth_accum", 0, 12),
        (
            (130, 0, 12, 62),
            ERA5 | {"shortName": "tp", "marsStream": "moda"},
            "precipitation_depth_avg_of_24h_accum",
            0,
            744,
        ),
    ],
)
def test_time_range_indicators(times, keys, name, start, end):
    field = timed(*times, **keys)
    assert (field.variable, field.lead_time) == (name, end * HOUR)
    assert field.window == (None if start is None else (end - start) * HOUR)


def test_a_month_of_a_seasonal_forecast():
    keys = {"localDefinitionNumber": 16, "marsType": "fcmean", "number": 24, "verifyingMonth": 202402}
    field = timed(10, *divmod(1440, 256), centre=98, **keys)
    assert (field.variable, field.member) == ("temperature_2m_avg", 24)
    assert (field.valid_time, field.window) == (datetime(2024, 3, 1), timedelta(29))


def test_the_last_year_of_a_century():
    assert m.only_field(message(dataDate=20001231, dataTime=1830)).init_time == datetime(2000, 12, 31, 18, 30)


def test_jra55s_rain_in_millimetres_a_day_gives_amounts(tmp_path):
    keys = {"centre": 34, "generatingProcessIdentifier": 201, "table2Version": 200, "indicatorOfParameter": 61}
    steps = [message(**keys, timeRangeIndicator=3, P1=n, P2=n + 3, values=np.full(20, 8.0 + 8 * n)) for n in (0, 3)]
    path = m.write(tmp_path, b"".join(steps))
    assert gpudecode.scan(path)[0].model == "JRA-55"
    gpudecode.run(path, tmp_path / "a.csv", points=[(39, 0)], accumulate="6h")
    assert pd.read_csv(tmp_path / "a.csv").precipitation_rate_6h.dropna().tolist() == [1 + 4]
    gpudecode.run(path, tmp_path / "a.csv", points=[(39, 0)], units="mm/h")
    assert pd.read_csv(tmp_path / "a.csv").precipitation_rate_avg.tolist() == pytest.approx([8 / 24, 32 / 24])


@pytest.mark.parametrize(
    ("data", "name", "member"),
    [
        (message(), "", None),
        (message(marsType="cf", marsStream="enfo"), "", 0),
        (message(marsType="pf", number=50, totalNumber=51), "", 50),
        (message(marsStream="enda"), "", 0),
        (message(marsType="em", totalNumber=10), "_ens_mean", None),
        (message(marsType="es", totalNumber=10), "_ens_spread", None),
        (with_extension(message(centre=7), bytes([1, 1, 2, 1, 255])), "", 0),
        (with_extension(message(centre=7), bytes([1, 2, 4, 1, 255])), "", -4),
        (with_extension(message(centre=7), bytes([1, 5, 0, 11, 255])), "_ens_std", None),
        (with_extension(message(centre=85), bytes([1, 2, 4, 1, 255])), "", None),
    ],
    ids=range(10),
)
def test_members(data, name, member):
    field = m.only_field(data)
    assert (field.variable.removeprefix("temperature").removeprefix("_2m"), field.member) == (name, member)


PLAIN = message(centre=7)
WIDE = message(sample="regular_gg_sfc_grib1", grid={})
REFUSED = {
    "second-order packing": message_with(WIDE, packingType="grid_second_order"),
    "spectral coefficients": eccodes.codes_get_message(eccodes.codes_grib_new_from_samples("sh_ml_grib1")),
    "IEEE": m.patched(PLAIN, 8 + 28 + 32 + 3, b"\x30"),
    "wave spectra": with_extension(m.patched(PLAIN, 8 + 4, b"\x62"), bytes([13, *range(30)])),
    "time range indicator 128": m.patched(PLAIN, 8 + 20, b"\x80"),
    "grid type 90 (space view)": m.patched(PLAIN, 8 + 28 + 5, b"\x5a"),
    "2024-13-01": m.patched(PLAIN, 8 + 13, b"\x0d"),
    "do not fit": m.patched(PLAIN, 8 + 28 + 32 + 10, b"\x10"),
    "no end marker": PLAIN[:-1] + b"8",
    "claims 3 octets": m.patched(PLAIN, 8, b"\0\0\3"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_named_and_the_rest_is_read(cause):
    fields, (failure,), _ = m.scan_bytes(PLAIN + REFUSED[cause] + m.message() + PLAIN)
    assert [field.message.edition for field in fields] == [1, 2, 1]
    assert failure.offset == len(PLAIN)
    assert cause in failure.cause


def test_a_message_that_is_cut_anywhere_is_unfinished():
    data = message(values=np.where(np.arange(20) < 3, np.nan, np.arange(20)))
    for length in range(1, len(data)):
        fields, failures, unfinished = m.scan_bytes(data + data[:length])
        assert (len(fields), len(failures), unfinished) == (1, 1, True), length


@pytest.mark.parametrize("kind", KINDS)
def test_an_index_refers_to_the_messages_and_a_packed_store_keeps_their_bits(tmp_path, kind):
    values = np.where(np.arange(20) == 3, np.nan, np.arange(20))
    path = m.write(tmp_path, message(values=values) + message(P1=6))
    output = tmp_path / f"a.{kind}"
    assert make(path, output).fields_written == 2
    wanted = gpudecode.decode(gpudecode.scan(path))
    assert np.array_equal(stock_tree(output)["surface"].temperature_2m.values[0], wanted, equal_nan=True)
    assert np.array_equal(gpudecode.decode(gpudecode.scan(output)), wanted, equal_nan=True)


def test_every_parameter_of_the_tables_makes_a_field():
    for line in files("gpudecode.grib").joinpath("edition1.tsv").read_text().splitlines()[2:]:
        centre, _, table, number = (int(cell or 85) for cell in line.split("\t")[:4])
        data = m.patched(m.patched(PLAIN, 8 + 3, bytes([table, centre])), 8 + 8, bytes([number]))
        assert m.only_field(data).variable


def test_a_store_that_has_refused_grib1_gains_its_fields(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise HeaderError("this message is GRIB edition 1 (GRIB1); only GRIB2 is supported")

    path = m.write(tmp_path, PLAIN + m.message())
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("gpudecode.grib.edition1.message.field_of", refuse)
        assert gpudecode.run(path, tmp_path / "a.zarr").failures
    assert not gpudecode.run(path, tmp_path / "a.zarr").failures
    assert len(stock_tree(tmp_path / "a.zarr").children) == 2


@pytest.mark.parametrize("options", [{"latest": True}, {"every": "1h"}, {"daily": "sum,mean"}])
def test_era5s_analyses_and_its_forecast_amounts_make_one_series(tmp_path, options):
    content = b""
    for hour, time in enumerate(pd.date_range("2020-01-01", periods=25, freq="h")):
        step = (time.hour - 7) % 12 + 1
        run = time - step * HOUR
        date = {"dataDate": int(f"{time:%Y%m%d}"), "dataTime": 100 * time.hour}
        content += message(marsClass="ea", **date, values=np.full(20, 280.0 + hour))
        date = {"dataDate": int(f"{run:%Y%m%d}"), "dataTime": 100 * run.hour}
        content += message(
            **ERA5, shortName="tp", **date, timeRangeIndicator=4, P1=step - 1, P2=step, values=np.ones(20)
        )
    report = gpudecode.run(m.write(tmp_path, content), tmp_path / "a.csv", points=[(39, 0)], **options)
    rows = pd.read_csv(tmp_path / "a.csv")
    if "daily" in options:
        day = rows.set_index("date").loc["2020-01-01"]
        assert (day.precipitation_depth_daily_sum, day.temperature_2m_daily_mean) == (24, 292.5)
    else:
        assert rows.temperature_2m.tolist() == list(range(280, 305))
        assert rows.precipitation_depth_accum.tolist() == [1] * 25
        assert not any("older run" in notice or "no run has" in notice for notice in report.notices)
