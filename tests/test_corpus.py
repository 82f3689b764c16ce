"""Real files of many producers: every field against ecCodes, and through `run` into its slot."""

import os
from collections import defaultdict
from datetime import timedelta

import eccodes
import numpy as np
import pytest

import gpudecode
from gpudecode.grib.grid_templates import geometry_of
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import reference
from tests.support.archives import KINDS, make, stock_tree
from tests.support.corpus import MEPS, MSM_GUIDANCE, corpus_file, manifest

pytestmark = pytest.mark.slow

RADAR_TILES = "Z__C_RJTD_20210706233000_RDR_GPV_Ggis0p25km_Pri60lv_Aper5min_ANAL_grib2.bin"
HUGE = "2024101012_Milton_Adv22_e70_cum_dat.grb"  # 47 million points, so it is converted only once
SPECTRAL = "spherical_pressure_level.grib2"
ROWS = {row["file"]: row for row in manifest() if "2" in row["edition"] and row["file"] not in (RADAR_TILES, SPECTRAL)}
# The six are the first steps of both a cumulative and an incremental series, with the same data.
DUPLICATES = {"tpcprblty.grib2": 6}
# Their forecast time is the end of the interval, or their length contradicts it. ecCodes adds the two.
OWN_TIMES = {
    "ds.maxt.bin": (2, 12),
    "dspr.temp.bin": (2, 12),
    "ds.critfireo.bin": (6, 6),
    "2024101012_Milton_Adv22_e70_cum_dat.grb": (80, 80),
}
EMULATED_POINTS = 300_000  # of each file; the emulator is slow
PACKED_FIELDS = int(os.environ.get("GPUDECODE_PACKED_FIELDS", "4"))  # about so many of each file are read back
HOUR = timedelta(hours=1)


def readable_by_eccodes(name, folder):
    """The file uncompressed, and with JMA's own product templates renumbered as the 4.8 that they begin with."""
    row = ROWS.get(name, {"eccodes": "no"})
    if row["eccodes"] != "no":
        return corpus_file(name.rpartition(".")[0] if row["eccodes"] == "compressed" else name)
    data = corpus_file(name).read_bytes()
    position, parts = 16, []
    while data[position : position + 4] != b"7777":
        part = data[position : position + int.from_bytes(data[position : position + 4])]
        position += len(part)
        parts.append(m.section(4, part[5:7], m.number(8, 2), part[9:58]) if part[4] == 4 else part)
    body = b"".join(parts) + b"7777"
    return m.write(folder, data[:8] + m.number(16 + len(body), 8) + body)


def of_edition_2(fields):
    """GRIB1 has tests of its own."""
    return [field for field in fields if field.message.edition == 2]


def slot_of(groups, field):
    """The stored values, wherever a variable of this identity has the field's labels."""
    labels = {name: getattr(field, name) for name in ("init_time", "lead_time", "member", "level")}
    labels = {name: label for name, label in labels.items() if label is not None}
    (found,) = [
        array.variable[tuple(group.indexes[name].get_loc(label) for name, label in labels.items())]
        for group, arrays in groups
        if (group.grib_grid, group.grib_model) == (str(field.grid), field.product.model)
        for array in arrays[field.product.variable.key]
        if field.window is None or group[array.window].sel(lead_time=field.lead_time) == np.timedelta64(field.window)
    ]
    return found.values


def open_groups(store, *, lazily=False):
    groups = []
    for node in stock_tree(store).children.values():
        arrays = defaultdict(list)
        for array in node.data_vars.values():
            arrays[array.grib_key].append(array if lazily or array.size > 1e6 else array.load())
        groups.append((node, arrays))
    return groups


def as_stored(values, name):
    """MRMS's codes for no value are missing in an output. In reflectivities, other negative numbers are values."""
    codes = (-99, -999) if "refl" in name else (-1, -3, -99, -999)
    return np.where(np.isin(values, codes), np.float32(np.nan), values) if "mrms" in name.lower() else values


def assert_same_labels(field, expected, name):
    assert (field.product.variable.code, field.member) == (expected.code, expected.member)
    assert np.datetime64(field.init_time, "m") == expected.init_time
    assert field.level is None or field.level == pytest.approx(expected.level)
    assert name in OWN_TIMES or np.timedelta64(field.lead_time) == expected.lead_time


@pytest.mark.filterwarnings("ignore:a constant field")
@pytest.mark.parametrize("name", ROWS or [MEPS])
def test_every_field_agrees_with_eccodes_and_reaches_its_slot(tmp_path, name):
    path = corpus_file(name)
    fields, failures = m.scan_quietly(path)
    report = gpudecode.run(path, tmp_path / "out.zarr", backend="cpu")
    assert report.failures == failures
    assert not failures
    assert report.fields_written == len(fields) - DUPLICATES.get(name, 0)
    groups = open_groups(tmp_path / "out.zarr")
    for field, handle in zip(
        of_edition_2(fields), reference.messages(readable_by_eccodes(name, tmp_path)), strict=True
    ):
        expected, stored = reference.expected_of(handle), slot_of(groups, field)
        assert_same_labels(field, expected, name)
        (decoded,) = gpudecode.decode(field, "numpy")
        reference.assert_agrees(decoded, expected)
        assert np.array_equal(as_stored(decoded, name).view(np.uint32), stored.view(np.uint32))


@pytest.mark.parametrize(
    "name", [name for name in ROWS if ROWS[name]["eccodes"] != "compressed" and name != HUGE] or [MEPS]
)
def test_a_packed_store_and_an_index_agree_with_eccodes(tmp_path, name):
    path = corpus_file(name)
    fields, failures = m.scan_quietly(path)
    archives = []
    for kind in KINDS:
        report = make(path, tmp_path / f"out.{kind}")
        assert (report.failures, report.fields_written) == (failures, len(fields) - DUPLICATES.get(name, 0))
        archives.append(open_groups(tmp_path / f"out.{kind}", lazily=True))
    stride = len(fields) // PACKED_FIELDS + 1
    for number, handle in enumerate(reference.messages(readable_by_eccodes(name, tmp_path))):
        if number % stride == 0:
            expected = reference.expected_of(handle)
            expected = expected._replace(values=as_stored(expected.values, name))
            for groups in archives:
                reference.assert_agrees(slot_of(groups, of_edition_2(fields)[number]), expected)


@pytest.mark.filterwarnings("ignore:a constant field")
def test_small_fields_have_the_same_bits_on_the_emulated_gpu():
    corpus_file(MEPS)
    with emulated_cupy():
        for name in ROWS:
            fields, _ = m.scan_quietly(corpus_file(name))
            for field in fields[: EMULATED_POINTS // fields[0].grid.points]:
                on_gpu, on_cpu = (gpudecode.decode(field, backend).view(np.uint32) for backend in ("cuda", "cpu"))
                assert np.array_equal(on_gpu, on_cpu), field


@pytest.mark.parametrize("name", [name for name in ROWS if ROWS[name]["eccodes"] == "yes"] or [MEPS])
def test_coordinates_agree_with_eccodes(name):
    fields, _ = m.scan_quietly(corpus_file(name))
    seen = set()
    for field, handle in zip(of_edition_2(fields), reference.messages(corpus_file(name)), strict=True):
        grid, geometry = field.grid, geometry_of(field.grid)
        assert geometry.located == (grid.template != 101)
        if grid in seen or grid.template in (101, 32769) or grid.points > 5e6:  # ecCodes locates neither
            continue
        seen.add(grid)
        # ecCodes lists places in the file's order only for some grids, so it is given rows in plain order.
        eccodes.codes_set(handle, "scanningMode", grid.scan_mode & 0xC0)
        points = np.linspace(0, grid.points - 1, 5000).astype(np.intp)
        # On a plain grid, ecCodes adds up an increment that the file has rounded to a microdegree.
        tolerance = 1e-5 + 5e-7 * grid.shape[0] * (grid.template == 0 and len(grid.shape) == 2)
        reference.assert_same_places(geometry.positions(points), reference.places(handle)[:, points], tolerance)


def test_the_rotated_grid_of_rap_has_the_first_point_and_centre_that_eccodes_reads():
    """ecCodes calls the centre the last point."""
    path = corpus_file("rap.tsoil.gdt32769.grib2")
    grid = gpudecode.scan(path)[0].grid
    for handle in reference.messages(path):
        keys = [f"{angle}Of{end}GridPoint" for angle in ("latitude", "longitude") for end in ("First", "Last")]
        stated = np.reshape([eccodes.codes_get(handle, key) for key in keys], (2, 2)) / 1e6
    np.testing.assert_allclose(geometry_of(grid).locate(*stated), [[0, 833 / 2], [0, 952 / 2]], atol=1e-3)


@pytest.mark.parametrize("name", OWN_TIMES)
def test_an_interval_ends_when_its_file_says(name):
    first = gpudecode.scan(corpus_file(name))[0]
    assert (first.lead_time / HOUR, first.window / HOUR) == OWN_TIMES[name]


@pytest.mark.parametrize(
    ("dump", "name", "number"),
    [
        ("meps", MEPS, 3),
        ("msmguid", MSM_GUIDANCE, 1),
        ("kousa", "Z__C_RJTD_20170221120000_MSG_GPV_Gll0p5deg_Pys_B20170221120000_F2017022115-2017022212_grib2.bin", 4),
        ("tornado", "Z__C_RJTD_20160822020000_NOWC_GPV_Ggis10km_Pphw10_FH0000-0100_grib2.bin", 4),
    ],
)
def test_jma_fields_have_the_bits_that_wgrib2_gives(dump, name, number):
    expected = np.fromfile(corpus_file(f"expected/{dump}-wgrib2-le.bin"), "<f4")
    values = gpudecode.decode(gpudecode.scan(corpus_file(name))[number - 1]).ravel()
    np.testing.assert_array_equal(values, np.where(expected > 9e20, np.nan, expected))


def test_the_tiles_of_the_250_m_radar_decode_one_by_one(tmp_path):
    catalog = gpudecode.scan(corpus_file(RADAR_TILES))
    assert len(catalog) == 1773
    for field, handle in zip(catalog, reference.messages(readable_by_eccodes(RADAR_TILES, tmp_path)), strict=True):
        expected = reference.expected_of(handle)
        for backend in ("cpu", "numpy"):
            reference.assert_agrees(gpudecode.decode(field, backend)[0], expected)


def test_what_is_not_supported_is_named():
    with pytest.raises(gpudecode.InputError, match="spectral"):
        gpudecode.scan(corpus_file(SPECTRAL))


def test_constant_fields_with_a_decimal_scale_get_a_notice(tmp_path):
    (notice,) = gpudecode.run(corpus_file("s2s-pdt9-pdt10-pdt12.grib2"), tmp_path / "out.zarr").notices
    assert notice.startswith("10 constant fields")
