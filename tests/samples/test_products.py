"""Each sample product has the shape of the JMA product that it stands for."""

from collections import defaultdict
from datetime import datetime, timedelta
from functools import cache
from itertools import groupby

import numpy as np
import pyproj
import pytest

from gpudecode.samples import PRODUCTS, write_sample, writer
from gpudecode.samples.geometry import present_points
from gpudecode.samples.packers import pack_simple
from gpudecode.samples.painter import Painter
from gpudecode.samples.plan import Request, plan_files
from gpudecode.samples.quantities import QUANTITIES
from tests.samples.reading import read, sections
from tests.support.corpus import MEPS, corpus_file

HOUR, MINUTE = timedelta(hours=1), timedelta(minutes=1)
PRECIPITATION, RADIATION, TEMPERATURE, HUMIDITY = (0, 1, 8), (0, 4, 7), (0, 0, 0), (0, 1, 1)
MINUTES, HOURS = 0, 1
DIFFERENCED, SIMPLE_12, SIMPLE_16 = (3, 14), (0, 12), (0, 16)

# Members, product templates, packing and bits, time unit, and the minutes that precipitation covers at 12 h.
STATED = {
    "leps": (21, {1, 11}, DIFFERENCED, MINUTES, 720),
    "leps-detailed-surface": (21, {1, 11}, DIFFERENCED, MINUTES, 720),
    "leps-detailed-pressure": (21, {1}, DIFFERENCED, MINUTES, None),
    "meps-surface": (21, {1, 11}, DIFFERENCED, HOURS, 180),
    "meps-pressure": (21, {1}, DIFFERENCED, HOURS, None),
    "lfm-surface": (None, {0, 8}, DIFFERENCED, MINUTES, 720),
    "lfm-pressure": (None, {0}, DIFFERENCED, MINUTES, None),
    "lfm-2km-surface": (None, {0, 8}, SIMPLE_12, MINUTES, 720),
    "lfm-2km-pressure": (None, {0}, SIMPLE_12, MINUTES, None),
    "lfm-model-levels": (None, {0, 8}, DIFFERENCED, MINUTES, None),
    "lfm-terrain": (None, {0}, SIMPLE_16, MINUTES, None),
    "weekly-global": (27, {1, 11}, SIMPLE_12, HOURS, 720),
    "weekly-japan": (27, {1, 11}, SIMPLE_12, HOURS, 720),
    "msm": (None, {0, 8}, SIMPLE_12, HOURS, 60),
    "gsm": (None, {0, 8}, SIMPLE_12, HOURS, 720),
}
GROUPS_OF_JMA = {
    "orderOfSpatialDifferencing": 2,
    "numberOfOctetsExtraDescriptors": 2,
    "missingValueManagementUsed": 0,
    "numberOfBitsUsedForTheGroupWidths": 4,
    "numberOfBitsForScaledGroupLengths": 1,
    "referenceForGroupLengths": 32,
}
KEYS = (
    "productDefinitionTemplateNumber",
    "dataRepresentationTemplateNumber",
    "bitsPerValue",
    "indicatorOfUnitOfTimeRange",
    "numberOfForecastsInEnsemble",
    *GROUPS_OF_JMA,
)


@pytest.mark.parametrize("product", PRODUCTS)
def test_eccodes_reads_the_stated_product_and_the_weather_that_went_in(product, tmp_path):
    size, templates, packing, unit, rain_minutes = STATED[product]
    lead_time = 0 * HOUR if product == "lfm-terrain" else 12 * HOUR
    # ecCodes is slow with bitmaps, so the two largest products keep one member.
    absent = range(-9, 11) if "detailed" in product else ()
    options = {"lead_times": [lead_time], "absent_members": absent}
    fields = read(write_sample(product, tmp_path, **options), *KEYS)

    assert {field.productDefinitionTemplateNumber for field in fields} == templates
    assert {(field.dataRepresentationTemplateNumber, field.bitsPerValue) for field in fields} == {packing}
    assert {field.indicatorOfUnitOfTimeRange for field in fields} == {unit}
    assert {field.minutes[1] * MINUTE for field in fields} == {lead_time}
    assert {field.numberOfForecastsInEnsemble for field in fields} == {size}
    windows = {field.minutes[1] - field.minutes[0] for field in fields if field.code == PRECIPITATION}
    assert windows == ({rain_minutes} if rain_minutes else set())
    if packing == DIFFERENCED:
        assert all(vars(field).items() >= GROUPS_OF_JMA.items() for field in fields)
    members = defaultdict(list)
    for field in fields:
        members[field.code, field.level].append(field.member)
    expected = [m for m in range(-(size // 2), size // 2 + 1) if m not in absent] if size else [None]
    assert all(sorted(found) == expected for found in members.values())

    by_identity = {(field.code, field.level, field.member): field for field in fields}
    for file in plan_files(Request(product, **options)):
        for grid, roughness, planned in file.parts:
            painter, present = Painter(file.run, grid, roughness), present_points(grid)
            for wanted in planned:
                variable = wanted.variable
                field = by_identity.pop((QUANTITIES[variable.quantity].code, variable.level, wanted.member))
                error = abs(field.values - painter.paint(wanted))
                assert (error if present is None else error[present]).max() <= 0.501 * field.step
    assert not by_identity


@pytest.mark.parametrize(
    ("product", "shape", "present", "fields"),
    [
        ("leps", (1261, 1201), 1_396_379, 126),
        ("leps-detailed-surface", (1261, 1201), 1_396_379, 21 * 12),
        ("leps-detailed-pressure", (631, 601), 349_363, 21 * 92),
        ("meps-surface", (505, 481), None, 21 * (4 + 5 * 6)),
        ("meps-pressure", (253, 241), None, 2520),
        ("lfm-surface", (2521, 2401), 5_584_171, 12),
        ("lfm-pressure", (1261, 1201), 1_396_598, 92),
        ("lfm-model-levels", (2601, 3161), None, 5 * 18),
        ("weekly-global", (73, 144), None, 9612),
        ("weekly-japan", (40, 73), None, 20_466),
    ],
)
def test_a_full_size_file_has_the_points_and_fields_of_a_real_one(product, shape, present, fields):
    (file,) = plan_files(Request(product, full_size=True))
    (part,) = file.parts
    bitmap = present_points(part.grid)
    assert (part.grid.rows, part.grid.columns) == shape
    assert (None if bitmap is None else bitmap.sum()) == present
    assert len(part.fields) == fields


@pytest.mark.parametrize(
    ("product", "sizes"),
    [("weekly-global", [152_235_725]), ("weekly-japan", [91_074_083]), ("lfm-terrain", 4 * [16_443_710])],
)
def test_simply_packed_files_are_exactly_as_long_as_real_ones(product, sizes, tmp_path, monkeypatch):
    # The length does not depend on the values, and inventing and packing those takes most of the time.
    pack_zeros = cache(lambda size, bits: pack_simple(np.zeros(size, np.float32), bits))
    monkeypatch.setattr(Painter, "paint", lambda self, field: np.zeros(self.shape, np.float32))
    monkeypatch.setattr(writer, "pack_simple", lambda values, bits: pack_zeros(values.size, bits))
    paths = write_sample(product, tmp_path, full_size=True)
    assert [path.stat().st_size for path in paths] == sizes
    for path in paths:
        path.unlink()


def test_full_size_leps_takes_4_to_5_bits_a_value(tmp_path):
    (path,) = write_sample("leps", tmp_path, full_size=True, absent_members=range(-10, 10))
    assert 4 < 8 * sum(map(len, sections(path, 7))) / (6 * 1_396_379) < 5
    assert [np.isfinite(field.values).sum() for field in read([path])] == 6 * [1_396_379]


def test_meps_headers_are_those_of_a_real_file(tmp_path):
    real = corpus_file(MEPS)
    (sample,) = write_sample(
        "meps-pressure",
        tmp_path,
        full_size=True,
        init_time=datetime(2019, 6, 5),
        lead_times=[0 * HOUR],
        absent_members=set(range(-10, 11)) - {0},
    )
    for number in (1, 3, 4, 6):
        assert sorted(sections(sample, number)) == sorted(sections(real, number))
    without_scaling = [{part[:11] + part[17:] for part in sections(path, 5)} for path in (sample, real)]
    assert without_scaling[0] == without_scaling[1]


def test_the_first_field_carries_the_bitmap_and_the_rest_refer_to_it(tmp_path):
    (path,) = write_sample("lfm-surface", tmp_path)
    assert [section[5] for section in sections(path, 6)] == [0] + 11 * [254]


@pytest.mark.parametrize(("product", "control"), [("leps", 0), ("weekly-japan", 1)])
def test_negative_and_positive_members_each_count_from_one(product, control, tmp_path):
    (path,) = write_sample(product, tmp_path, lead_times=[0 * HOUR])
    members = [tuple(section[34:36]) for section in sections(path, 4)]
    assert set(members) >= {(control, 0), (2, 1), (2, 10), (3, 1), (3, 10)}


def test_fields_are_grouped_neither_by_member_nor_by_variable(tmp_path):
    (path,) = write_sample("leps", tmp_path)
    for octets in (slice(34, 36), slice(9, 11)):
        runs = list(groupby(section[octets] for section in sections(path, 4)))
        assert len(runs) > 126 // 2


def test_levels_are_scaled_as_jma_scales_them_and_humidity_stops_at_300_hpa(tmp_path):
    surface, aloft = (read(write_sample(name, tmp_path)) for name in ("lfm-surface", "lfm-pressure"))
    assert [field.level for field in surface if field.code == TEMPERATURE] == [(103, 1, 15)]
    assert len({field.level for field in aloft if field.code == TEMPERATURE}) == 16
    assert min(field.level for field in aloft if field.code == HUMIDITY) == (100, -2, 300)


def test_intervals_end_at_their_step_and_are_absent_where_none_ends(tmp_path):
    paths = write_sample(
        "leps-detailed-surface",
        tmp_path,
        init_time=datetime(2026, 7, 31, 23),
        lead_times=[0 * HOUR, 90 * MINUTE, 2 * HOUR],
        absent_members=range(-10, 10),
    )
    end = [f"{unit}OfEndOfOverallTimeInterval" for unit in ("month", "day", "hour", "minute")]
    intervals = {
        (field.code, field.typeOfStatisticalProcessing, field.minutes, tuple(vars(field)[key] for key in end))
        for field in read(paths, "typeOfStatisticalProcessing", *end)
        if field.code in (PRECIPITATION, RADIATION)
    }
    assert intervals == {
        (PRECIPITATION, 1, (0, 90), (8, 1, 0, 30)),
        (PRECIPITATION, 1, (0, 120), (8, 1, 1, 0)),
        (RADIATION, 0, (60, 120), (8, 1, 1, 0)),
    }


def test_gsm_changes_grid_inside_its_message(tmp_path):
    (path,) = write_sample("gsm", tmp_path)
    assert len(sections(path, 3)) == 2
    assert {field.values.shape for field in read([path])} == {(37, 72), (19, 36)}


def test_the_small_lambert_grid_has_a_point_on_30n_140e(tmp_path):
    keys = (
        "radius",
        "Latin1",
        "Latin2",
        "LaD",
        "LoV",
        "Dx",
        "Dy",
        "scanningMode",
        "resolutionAndComponentFlags",
    )
    first = "latitudeOfFirstGridPoint", "longitudeOfFirstGridPoint"
    fields = {field.code: field for field in read(write_sample("lfm-terrain", tmp_path), *keys, *first)}
    latitude, longitude = fields[0, 191, 1], fields[0, 191, 2]
    stated = [6_371_000, 60e6, 30e6, 30e6, 140e6, 40e6, 40e6, 0, 8, 42_757_018, 110_994_015]
    assert [vars(latitude)[key] for key in keys + first] == stated

    projection = pyproj.Proj(proj="lcc", lat_1=60, lat_2=30, lat_0=30, lon_0=140, R=6_371_000)
    rows, columns = np.indices(latitude.values.shape)
    east, north = projection(40_000 * (columns - 2240 // 40), 40_000 * (1800 // 40 - rows), inverse=True)
    np.testing.assert_allclose(latitude.values, north, rtol=0, atol=latitude.step)
    np.testing.assert_allclose(longitude.values, east, rtol=0, atol=longitude.step)
