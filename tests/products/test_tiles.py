"""JMA's 250 m radar: its tiles make one grid. The right values are those of each tile by itself."""

import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely

import gpudecode
from gpudecode.backends import tiles as decoding
from gpudecode.backends.dispatch import decode_parts, host_backend
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault
from gpudecode.grib.tiles import COLUMNS, ROWS, with_tiles_joined
from gpudecode.values.loading import load_all
from tests.support import maps, packer
from tests.support import messages as m
from tests.support.command import cli
from tests.support.corpus import corpus_file

REAL = "Z__C_RJTD_20210706233000_RDR_GPV_Ggis0p25km_Pri60lv_Aper5min_ANAL_grib2.bin"
# The row and the column on the lattice, and the zoom, of tiles of 8 by 8 cells of it. One crosses a band of rows.
TILES = [(5756, 6880, 1), (5756, 6888, 4), (5764, 6880, 4), (5772, 6896, 1)]
BOX = "139.5,35.95833,139.575,36.00834"


def tile_grid(row, column, zoom, shift=0):
    side = 8 // zoom
    corners = [
        (48 - (row + zoom * (n + 0.5)) / 480 + shift, 118 + (column + zoom * (n + 0.5)) / 320) for n in (0, side - 1)
    ]
    return m.latlon(side, side, *corners, steps=(zoom / 480, zoom / 320))


def nowcast(seed=0, tiles=TILES, times=(0, 1), centre=34):
    """A message in which each tile has all its times, and the maps that those make within BOX."""
    random = np.random.default_rng(seed)
    expected = np.full((len(times), 24, 24), np.nan, np.float32)
    parts = []
    for row, column, zoom in tiles:
        parts.append(tile_grid(row, column, zoom))
        for number, time in enumerate(times):
            values = random.integers(0, 90, (8 // zoom, 8 // zoom)).astype(np.float32)
            values[0, 1] = np.nan
            parts.append(maps.field(values, m.product(code=(1, 203), time=time)))
            expected[number, row - 5756 :, column - 6880 :][:8, :8] = np.kron(values, np.ones((zoom, zoom)))
    return m.message(*parts[1:], grid=parts[0], centre=centre), expected


@pytest.fixture
def source(tmp_path):
    return m.write(tmp_path, nowcast()[0])


def rain_in(source, **options):
    (rain,) = maps.opened(source, **options).data_vars.values()
    return rain


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_tiles_of_both_sizes_make_one_grid(source, backend):
    rain = rain_in(source, bbox=BOX, backend=backend)
    np.testing.assert_array_equal(rain, nowcast()[1])
    np.testing.assert_allclose(rain["latitude"], 48 - (np.arange(5756, 5780) + 0.5) / 480, atol=1e-9)
    np.testing.assert_allclose(rain["longitude"], 118 + (np.arange(6880, 6904) + 0.5) / 320, atol=1e-9)


def test_the_whole_is_the_lattice_and_a_scan_still_lists_the_tiles(source):
    (whole,) = gpudecode.open(source)["surface"].data_vars.values()
    assert whole.shape == (1, 2, 13_440, 10_240)
    np.testing.assert_array_equal(whole[0, :, 5756:5780, 6880:6904], nowcast()[1])
    assert len(gpudecode.scan(source)) == 8


def test_a_site_decodes_only_its_tile(source, monkeypatch):
    decoded = []
    tile_in = decoding._tile_in
    monkeypatch.setattr(decoding, "_tile_in", lambda *given: decoded.append(given[1]) or tile_in(*given))
    rain = rain_in(source, points=(48 - 5757.5 / 480, 118 + 6893.5 / 320), lead_time="1h")
    assert (rain.values.tolist(), decoded) == (pytest.approx([np.nan], nan_ok=True), [4])
    assert rain_in(source, points=(48 - 5761.5 / 480, 118 + 6893.5 / 320), lead_time="1h") == nowcast()[1][1, 5, 13]


def test_areas_and_new_cells_pool_the_tiles(source, tmp_path):
    areas = maps.geojson(tmp_path / "a.geojson", {"all": shapely.box(139.4, 35.9, 139.6, 36.1)})
    with pytest.warns(UserWarning, match="partly without values"):
        np.testing.assert_allclose(rain_in(source, areas=areas)[:, 0], np.nanmean(nowcast()[1], (1, 2)), rtol=1e-4)
    peaks = rain_in(source, regrid=0.1, interpolate="max", bbox="139,35,140,37")
    np.testing.assert_array_equal(peaks.max(["latitude", "longitude"]), np.nanmax(nowcast()[1], (1, 2)))


@pytest.mark.parametrize("kind", ["packed", "index"])
def test_a_packed_store_and_an_index_keep_the_joined_field(source, tmp_path, kind):
    output = tmp_path / ("a.zarr" if kind == "packed" else "a.icechunk")
    cli(*(("run", "--compression", "grib") if kind == "packed" else ("index",)), source, "-o", output)
    np.testing.assert_array_equal(
        rain_in(output, bbox=BOX, **({"allow": tmp_path} if kind == "index" else {})), nowcast()[1]
    )


def test_a_store_takes_a_correction_with_other_tiles(source, tmp_path):
    assert gpudecode.run(source, tmp_path / "a.zarr", bbox=BOX).ok
    corrected, expected = nowcast(1, TILES[1:])
    source.write_bytes(corrected)
    assert gpudecode.run(source, tmp_path / "a.zarr", bbox=BOX).ok
    np.testing.assert_array_equal(rain_in(tmp_path / "a.zarr"), expected)


def test_a_fine_tile_wins_and_a_repeated_one_is_a_duplicate(tmp_path):
    data, expected = nowcast(0, [(5756, 6880, 1), (5756, 6880, 4)], [0])
    fine = nowcast(0, [(5756, 6880, 1)], [0])[1]
    np.testing.assert_array_equal(rain_in(m.write(tmp_path, data), bbox=BOX), fine[0])
    assert not np.array_equal(fine, expected, equal_nan=True)
    assert gpudecode.run(m.write(tmp_path, nowcast()[0] * 2), tmp_path / "a.nc", bbox=BOX).ok
    assert len(with_tiles_joined(list(gpudecode.scan(tmp_path / "input.grib2")))) == 4


def test_grids_that_miss_the_lattice_or_are_not_jmas_stay_apart(tmp_path):
    assert len(gpudecode.open(m.write(tmp_path, nowcast(centre=7)[0])).children) == 4
    fields = [m.blank(tile_grid(*tile, shift=1e-4), 64 // tile[2] ** 2) for tile in TILES]
    assert len(gpudecode.open(m.write(tmp_path, b"".join(fields))).children) == 4


def test_a_damaged_tile_fails_the_places_that_need_it(tmp_path):
    damaged = packer.run_length([(1, 3)], [10])  # one value short
    packed = damaged.packed._replace(packing=damaged.packed.packing._replace(size=4))
    parts = [m.field(case=m.counting(size=4)), tile_grid(5756, 6896, 4), m.field(case=packer.Case(packed, None))]
    source = m.write(tmp_path, m.message(*parts, grid=tile_grid(5756, 6880, 4)))
    assert rain_in(source, points="36.007,139.502") == 0
    with pytest.raises(gpudecode.InputError, match="run lengths do not add up"):
        rain_in(source, bbox=BOX)
    assert not gpudecode.run(source, tmp_path / "a.zarr", compression="grib").ok


@pytest.mark.parametrize(("offset", "value"), [(0, 13_439), (2, 10_239), (4, 0), (8, 3), (10, 0xFFFF), (14, 0x7FFF)])
def test_a_damaged_directory_is_a_fault(source, offset, value):
    (packed,) = load_all(with_tiles_joined(list(gpudecode.scan(source)))[:1])
    packing = packed.packing._replace(tiles=m.patched(packed.packing.tiles, offset, struct.pack(">H", value)))
    parts = Parts.of_points(ROWS * COLUMNS, np.array([5756 * COLUMNS + 6880]))
    assert decode_parts(host_backend(), [packed._replace(packing=packing)], parts, np.empty((1, 1), np.float32)) == {
        0: Fault.CODEC
    }


def test_the_real_radar_has_each_tiles_values_at_its_coordinates(tmp_path):
    path = corpus_file(REAL)
    whole = next(iter(gpudecode.open(path)["surface"].data_vars.values())).squeeze()
    fields = list(gpudecode.scan(path))
    wettest = sorted(fields, key=lambda field: -field.data.length)
    for field in [*wettest[:3], *[each for each in wettest if each.shape == (40, 40)][:3]]:
        north, west, _, south, east = struct.unpack_from(">IIBII", field.grid.section, 46)
        places = {
            "latitude": np.linspace(north, south, field.shape[0]),
            "longitude": np.linspace(west, east, field.shape[1]),
        }
        found = whole.sel({name: degrees / 1e6 + 1e-4 for name, degrees in places.items()}, method="nearest")
        np.testing.assert_array_equal(found, gpudecode.decode(field)[0])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak memory is read from /proc")
def test_the_whole_real_radar_stays_within_the_memory_limit(tmp_path):
    script = (
        "import gpudecode, sys; assert gpudecode.run(*sys.argv[1:], max_memory='384MiB').ok;"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    command = [sys.executable, "-c", script, corpus_file(REAL), tmp_path / "a.parquet"]
    assert int(subprocess.run(command, capture_output=True, check=True).stdout) < 384 << 10
    cells = sum(
        np.count_nonzero(gpudecode.decode(field) > 0) * (160 // field.shape[0]) ** 2
        for field in gpudecode.scan(corpus_file(REAL))
    )
    assert (pd.read_parquet(tmp_path / "a.parquet", columns=["precipitation_intensity"]) > 0).sum().item() == cells
