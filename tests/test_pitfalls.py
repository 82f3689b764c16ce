"""Where other GRIB readers have gone wrong, each as a small whole file."""

import contextlib
from datetime import timedelta

import numpy as np
import pytest

import gpudecode
from gpudecode.sources import readers
from gpudecode.system import read_at
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import packer, reference
from tests.support.packer import MISSING, SECOND_MISSING, Group, Scaling

PRESENT = [n % 3 > 0 for n in range(12)]
MINUTE = np.timedelta64(1, "m")


@pytest.fixture(scope="module", params=["numpy", "cpu", "cuda"])
def backend(request):
    with emulated_cupy() if request.param == "cuda" else contextlib.nullcontext():
        yield request.param


def scan(folder, *parts, **options):
    return gpudecode.scan(m.write(folder, m.message(*parts, **options)))


def convert(folder, *parts, **options):
    report = gpudecode.run(m.write(folder, m.message(*parts, **options)), folder / "out.zarr")
    assert report.failures == []
    return reference.open_store(folder / "out.zarr")


def assert_exact(folder, backend, *cases):
    grid = m.latlon(1, cases[0].expected.size, last=(40, 140))
    m.assert_decodes_to(scan(folder, *(m.field(case=case) for case in cases), grid=grid), cases, backend=backend)


def corners(array):
    """The first value of each field."""
    return array.isel(latitude=0, longitude=0).values.ravel().tolist()


def test_the_last_of_many_fields_is_decoded_from_its_own_bytes_and_the_bitmap(tmp_path, monkeypatch):
    cases = [packer.masked(m.counting(n, 8), PRESENT) for n in range(50)]
    fields = [m.field(m.product(time=n), case, indicator=n and m.AS_BEFORE) for n, case in enumerate(cases)]
    last, lengths = scan(tmp_path, *fields)[-1], []
    monkeypatch.setattr(
        readers, "read_at", lambda file, at, length: lengths.append(length) or read_at(file, at, length)
    )
    m.assert_decodes_to([last], cases[-1:])
    assert sorted(lengths) == [2, 16]


def test_a_field_without_a_bitmap_does_not_end_the_use_of_an_earlier_one(tmp_path, backend):
    cases = packer.masked(m.counting(0, 8), PRESENT), m.counting(), packer.masked(m.counting(9, 8), PRESENT)
    fields = [m.field(case=case, indicator=indicator) for case, indicator in zip(cases, (0, 255, 254), strict=True)]
    m.assert_decodes_to(scan(tmp_path, *fields), cases, backend=backend)


def test_fields_after_a_new_grid_use_it(tmp_path):
    groups = convert(tmp_path, m.field(), m.latlon(4, 3, (10, 0), (7, 2)), m.field(m.product(time=1), m.counting(50)))
    found = {(tuple(group.latitude.values), *corners(group.temperature)) for group in groups.values()}
    assert found == {((40, 39, 38), 0), ((10, 9, 8, 7), 50)}


def test_steps_in_minutes_and_in_hours_share_one_axis(tmp_path):
    steps = [(90, m.MINUTES), (0, m.HOURS), (1, m.HOURS), (30, m.MINUTES)]
    fields = [m.field(m.product(time=time, unit=unit), m.counting(time)) for time, unit in steps]
    surface = convert(tmp_path, *fields)["surface"]
    assert list(surface.lead_time.values / MINUTE) == [0, 30, 60, 90]
    assert corners(surface.temperature) == [0, 30, 1, 90]


def test_an_interval_is_filed_under_its_end(tmp_path):
    surface = convert(tmp_path, m.field(m.accumulation(12, 13)))["surface"]
    assert list(surface.lead_time.values / MINUTE) == [13 * 60]
    assert list(surface.precipitation_accum_window.values / MINUTE) == [60]


def test_accumulations_that_end_together_and_start_apart_are_both_kept(tmp_path):
    fields = [m.field(m.accumulation(start, 12), m.counting(start)) for start in (0, 6)]
    surface = convert(tmp_path, *fields, centre=7)["surface"]
    found = {name: (*corners(array), *surface[array.window].values / MINUTE) for name, array in surface.items()}
    assert found == {"precipitation_accum": (6, 360), "precipitation_accum_since_init": (0, 720)}


def test_layers_thresholds_and_percentiles_are_distinct_and_exactly_labelled(tmp_path):
    products = {
        "temperature_depth_0_0p1m": m.product(level=(106, 0, 0), to=(106, 1, 1)),
        "temperature_depth_0p1_0p4m": m.product(level=(106, 2, 10), to=(106, 2, 40)),
        "temperature_prob_gt_273p15": m.product(5, after=b"\0\2\1" + m.scaled() + m.scaled(2, 27315)),
        "temperature_prob_gt_273p16": m.product(5, after=b"\1\2\1" + m.scaled() + m.scaled(2, 27316)),
        "temperature_p10": m.product(6, after=b"\x0a"),
        "temperature_p90": m.product(6, after=b"\x5a"),
    }
    surface = convert(tmp_path, *(m.field(item, m.counting(n)) for n, item in enumerate(products.values())))["surface"]
    assert {name: corners(array) for name, array in surface.items()} == {name: [n] for n, name in enumerate(products)}


def test_a_scale_factor_is_sign_and_magnitude_and_all_ones_is_missing(tmp_path):
    levels = [(100, b"\x82", 850), (100, b"\xff", None), (1, b"\xff", 0), (100, b"\xff", 50000)]
    assert [field.level for field in scan(tmp_path, *(m.field(m.product(level=x)) for x in levels))] == [
        850,
        None,
        None,
        500,
    ]


def test_unknown_parameters_and_templates_are_kept_under_their_numbers(tmp_path):
    products = [m.product(), m.product(code=(13, 192)), m.product(40000, time=1), m.product(40000, time=2)]
    (surface,) = convert(tmp_path, *(m.field(item, m.counting(n)) for n, item in enumerate(products))).values()
    names = sorted(surface, key=lambda name: corners(surface[name]))
    assert [corners(surface[name]) for name in names] == [[0], [1], [2], [3]]
    assert names[:2] == ["temperature", "param_0_13_192"]
    assert all(name.startswith("param_0_0_0_template40000_") for name in names[2:])


@pytest.mark.parametrize("template", [0, 2, 3])
def test_a_constant_field_is_its_reference_and_keeps_its_mask(tmp_path, backend, template):
    def cases(scaling):
        return packer.constant(12, scaling, template), packer.masked(packer.constant(8, scaling, template), PRESENT)

    assert_exact(tmp_path, backend, *cases(Scaling(2.5, 3)))
    with pytest.warns(UserWarning, match="decimal scale"):
        assert_exact(tmp_path, backend, *cases(Scaling(250, 0, 2)))


def test_groups_with_no_reference_bits_are_not_constant(tmp_path, backend):
    groups = [Group(0, 3, [0, 5, 7]), Group(0, 2, [1, 0, 3])]
    assert_exact(tmp_path, backend, packer.from_groups(groups, bits=0), packer.from_groups(groups, (4, 6), -2, bits=0))


def test_groups_of_any_width_are_exact(tmp_path, backend):
    wide = [Group(1, width, [2**width - 1, 1]) for width in range(26, 33)]
    empty_between = [
        Group(1, 3, [1, 2, 7]),
        Group(9, 0, [0] * 4),
        Group(2, 5, [31]),
        Group(3, 0, [0]),
        Group(0, 1, [1] * 5),
    ]
    cases = packer.from_groups(wide), packer.from_groups(empty_between)
    assert cases[0].packed.packing.groups.width_reference == 26
    catalog = scan(tmp_path, *(m.field(case=case) for case in cases), grid=m.latlon(2, 7))
    values = gpudecode.decode(catalog, backend, dtype="float64").reshape(2, -1)
    np.testing.assert_array_equal(values, [case.expected for case in cases])


@pytest.mark.parametrize("octets", [1, 2, 3, 4])
def test_first_values_are_unsigned_and_the_minimum_has_a_sign(tmp_path, backend, octets):
    top = 2 ** (8 * octets) - 1
    integers = [top - n for n in (0, 3, 20, 21, 60)]
    scaling = Scaling(-float(np.float32(top)))
    cases = [packer.grouped(integers, 2, order, descriptor_octets=octets, scaling=scaling) for order in (1, 2)]
    assert_exact(tmp_path, backend, *cases)


@pytest.mark.parametrize("management", [1, 2])
def test_differencing_skips_missing_values(tmp_path, backend, management):
    other = SECOND_MISSING if management == 2 else MISSING
    integers = [MISSING, other, 7, 9, MISSING, 4, other, other, other, 30, 31, MISSING]
    assert_exact(tmp_path, backend, *(packer.grouped(integers, 3, order, management=management) for order in (0, 1, 2)))


def test_level_0_of_run_length_packing_is_missing_and_not_zero(tmp_path, backend):
    case = packer.run_length([(0, 300), (1, 2), (2, 1), (0, 1)], [0, 15], decimal=1)
    assert np.isnan(case.expected).sum() == 301
    assert_exact(tmp_path, backend, case)


@pytest.mark.parametrize("flags", range(0, 0x100, 0x10), ids=hex)
def test_every_scan_mode_gives_the_same_value_at_each_place(tmp_path, flags):
    latitudes, longitudes = (
        [40, 39, 38][:: -1 if flags & 0x40 else 1],
        [130, 131, 132, 133][:: -1 if flags & 0x80 else 1],
    )
    if flags & 0x20:
        lines = [[(north, east) for north in latitudes] for east in longitudes]
    else:
        lines = [[(north, east) for east in longitudes] for north in latitudes]
    places = [place for n, line in enumerate(lines) for place in (line[::-1] if flags & 0x10 and n % 2 else line)]
    present = [place != (39, 131) for place in places]
    case = packer.masked(packer.simple([1000 * y + x for y, x in places if (y, x) != (39, 131)], 16), present)
    array = convert(tmp_path, m.field(case=case), grid=m.latlon(3, 4, places[0], places[-1], flags))[
        "surface"
    ].temperature
    expected = (1000 * array.latitude + array.longitude).where(lambda value: value != 39131)
    assert (list(array.latitude), list(array.longitude)) == (latitudes, longitudes)
    np.testing.assert_array_equal(array.squeeze(), expected)
    np.testing.assert_array_equal(gpudecode.decode(gpudecode.scan(tmp_path / "input.grib2"))[0], expected)


@pytest.mark.parametrize(("first", "last", "axis"), [(350, 10, [-10, 0, 10]), (-30, -10, [-30, -20, -10])])
def test_longitudes_ascend_across_the_meridian_and_west_of_it(tmp_path, first, last, axis):
    assert list(convert(tmp_path, grid=m.latlon(4, 3, (40, first), (37, last)))["surface"].longitude) == axis


@pytest.mark.parametrize(("shape", "radius"), [(m.earth(1, (0, 6371000)), 6371000), (m.earth(6, (0, 1)), 6371229)])
def test_a_projected_grid_has_the_radius_of_its_file(tmp_path, shape, radius):
    surface = convert(tmp_path, grid=m.conic(3, 4, (30, 130), 30, 140, 5000, (60, 30), shape=shape))["surface"]
    assert surface.crs.semi_major_axis == surface.crs.semi_minor_axis == radius


@pytest.mark.parametrize(
    "between",
    [
        b"\1\r\r\n123\r\r\nHTXA50 RJTD 141200\r\r\n",
        b"****0000257566****\n",
        b"GRIB2 follows\n",
        bytes(999),
        b"\0\0\xb1\4" * 2,
    ],
    ids=["WMO bulletin", "NWS separator", "the word GRIB", "zeros", "Fortran record marks"],
)
def test_bulletin_headers_and_padding_are_skipped(tmp_path, between):
    first, second = (m.message(m.field(m.product(time=n), m.counting(n))) for n in (0, 1))
    catalog = gpudecode.scan(m.write(tmp_path, between + first + between + second + between))
    assert ([field.lead_time for field in catalog], catalog.failures) == ([timedelta(0), timedelta(hours=1)], ())
    m.assert_decodes_to(catalog, [m.counting(0), m.counting(1)])
