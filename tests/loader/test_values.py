"""Batches equal ecCodes' values, from every kind of source, packing and grid."""

import json
import random

import numpy as np
import pytest

import gpudecode
from gpudecode import Loader
from tests.backends.cases import clipped, weather
from tests.support import messages as m
from tests.support import packer
from tests.support.batches import HOUR, Reference, labels_of
from tests.support.corpus import corpus_file
from tests.support.counting import counted
from tests.support.forecasts import deliver
from tests.support.reference import assert_agrees, read_expected

pytestmark = pytest.mark.filterwarnings("error")

CHANNELS = ["wind_u_10m", "precipitation_3h", "temperature_1p5m", "pressure_msl"]
FEW = {"member": [-3, 0, 7]}


@pytest.fixture(scope="module")
def leps(sample):
    return sample("leps", (3, 6, 9))


@pytest.fixture(scope="module")
def reference(leps):
    return Reference(leps)


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize("crop", [None, (40, 33), 1, (127, 5), (2, 121)], ids=str)
def test_batches_have_the_channels_in_the_order_given(leps, reference, crop, backend):
    loader = Loader(leps, CHANNELS, batch_size=4, steps=2, crop=crop, shuffle=True, backend=backend, **FEW)
    batches = reference.assert_gives(loader)
    assert [len(batch.values) for batch in batches] == [4, 2]
    assert batches[0].values.shape[1:3] == (2, 4)


def test_levels_and_surface_fields_come_together(sample):
    paths = sample("gsm", (0, 6))
    channels = ["wind_u@850", "pressure_msl", "temperature@500", "wind_u@500", "wind_u@850"]
    batches = Reference(paths).assert_gives(Loader(paths, channels, crop=9))
    assert [label[1:] for label in labels_of(batches)] == [(0, 0), (0, 6)]


def test_the_order_of_the_fields_in_a_file_does_not_matter(tmp_path):
    deliver(tmp_path / "a.bin", run=0, variables=("temperature", "wind_u"), members=(1, -1, 0), steps=(2, 1))
    deliver(tmp_path / "0.bin", run=1, variables=("wind_u", "temperature"), members=(0, 1, -1), steps=(1, 2))
    labels = labels_of(Reference(sorted(tmp_path.iterdir())).assert_gives(Loader(tmp_path, ["wind_u", "temperature"])))
    assert labels == sorted(labels)
    assert len(labels) == 12

    ordered = gpudecode.scan(tmp_path).sorted()
    keys = [(field.variable, field.init_time, field.lead_time, field.member) for field in ordered]
    assert keys == sorted(keys)
    assert sorted(field.offset for field in ordered) == sorted(field.offset for field in gpudecode.scan(tmp_path))
    assert [field.member for field in gpudecode.scan(tmp_path / "a.bin")][:3] == [1, -1, 0]


def test_a_catalog_sorts_fields_with_and_without_members_and_levels(tmp_path):
    deliver(tmp_path / "a.bin", variables=("temperature",), members=(1, -1), levels=(850, 500))
    deliver(tmp_path / "b.bin", variables=("temperature",), levels=(850, None))
    assert [(field.group, field.member, field.level) for field in gpudecode.scan(tmp_path).sorted()] == [
        *(("isobaric", member, level) for member, level in [(None, 850), (-1, 500), (-1, 850), (1, 500), (1, 850)]),
        ("surface", None, None),
    ]


@pytest.mark.parametrize("kind", ["remote files", "packed store", "remote packed store", "index"])
def test_every_kind_of_source_gives_the_same(leps, reference, tmp_path, kind):
    if kind == "remote files":
        source = [counted(path) for path in leps]
    elif kind == "index":
        pytest.importorskip("icechunk")
        from tests.support.command import cli

        cli("index", *leps, "-o", source := tmp_path / "out.icechunk")
    else:
        gpudecode.run(leps, source := tmp_path / "out.zarr", compression="grib", **FEW)
        if kind == "remote packed store":
            fsspec = pytest.importorskip("fsspec")
            fsspec.filesystem("memory").put(str(source), f"/{tmp_path.name}/out.zarr", recursive=True)
            source = f"memory://{tmp_path.name}/out.zarr"
    reference.assert_gives(Loader(source, CHANNELS, batch_size=5, crop=50, **FEW))


def test_crops_lie_within_a_box_and_count_from_its_corner(leps, reference):
    latitudes, longitudes = 47.6 - 0.2 * np.arange(127), 120 + 0.25 * np.arange(121)
    origin = (int(np.argmax(latitudes < 40.1)), int(np.argmax(longitudes > 129.9)))
    for crop, shape in ((None, (51, 41)), (20, (20, 20))):
        batches = reference.assert_gives(Loader(leps, CHANNELS, crop=crop, bbox="129.9,29.9,140.1,40.1", **FEW), origin)
        assert batches[0].values.shape[-2:] == shape


def test_a_box_may_span_the_seam_of_a_global_grid(tmp_path):
    grid = m.latlon(3, 8, (40, 0), (38, 315), steps=(1, 45))
    path = m.write(tmp_path, m.message(m.field(case=m.counting(0, 24)), grid=grid))
    box = np.arange(24).reshape(3, 8)[:, [6, 7, 0, 1]]
    for batch in Loader(path, "temperature", bbox="-91,30,46,50", crop=(2, 3), crops=20):
        (row,), (column,) = batch.row, batch.column
        assert batch.values[0, 0, 0].tolist() == box[row : row + 2, column : column + 3].tolist()


@pytest.mark.parametrize("scan", [0x00, 0x10, 0x20, 0x30, 0x40])
def test_channels_whose_files_list_the_points_otherwise_line_up(tmp_path, scan):
    rng, (rows, columns) = random.Random(scan), (30, 41)
    north, south = ((40, 130), (11, 170)), ((11, 130), (40, 170))
    paths = []
    for code, mode in (((0, 0), scan), ((2, 2), 0x10)):
        present = [rng.random() < 0.999 for _ in range(rows * columns)]
        case = packer.masked(packer.jma(weather(rng, sum(present))), present)
        grid = m.latlon(rows, columns, *(south if mode & 0x40 else north), scan=mode)
        paths.append(m.write(tmp_path, m.message(m.field(m.product(code=code), case), grid=grid), f"{code[0]}.bin"))
    first, second = (field.values.astype(np.float32) for field in read_expected(paths))
    if scan & 0x40:
        second = second[::-1]
    whole = np.array([first, second])
    for crop in (None, (7, 9)):
        options = {"crop": crop, "crops": 30, "avoid_nan": True} if crop else {}
        for batch in Loader(paths, ["temperature", "wind_u"], **options):
            (row,), (column,), (height, width) = batch.row, batch.column, batch.values.shape[-2:]
            np.testing.assert_array_equal(batch.values[0, 0], whole[:, row : row + height, column : column + width])
            assert not (crop and np.isnan(batch.values).any())


def test_every_packing_is_cropped(tmp_path):
    content, cases = m.every_packing()
    (batch,) = Loader(m.write(tmp_path, content), "temperature", steps=len(cases), crop=(2, 3), seed=1)
    (row,), (column,) = batch.row, batch.column
    whole = np.array([case.expected for case in cases], np.float32).reshape(-1, 3, 4)
    np.testing.assert_array_equal(batch.values[0, :, 0], whole[:, row : row + 2, column : column + 3])


@pytest.mark.parametrize(
    "name", ["ds.maxt.bin", "hrrr.wrfsubhf.sample.grib2", "gdas.t00z.sfluxgrbf000.grib2.0", "*NOWC_GPV*", "*jp*2000*"]
)
def test_crops_of_real_files_match_eccodes(name):
    found = sorted(corpus_file("ds.maxt.bin").parent.glob(name))
    if not found:
        pytest.skip("the corpus has no such file")
    field, expected = gpudecode.scan(found[0])[0], read_expected(found[0])[0]
    channel = field.variable + ("" if field.level is None else f"@{field.level}")
    (batch,) = Loader(found[0], channel, lead_time=field.lead_time, crop=(30, 50), crops=4, batch_size=4)
    for values, row, column in zip(batch.values, batch.row, batch.column, strict=True):
        assert_agrees(values[0, 0], expected._replace(values=expected.values[row : row + 30, column : column + 50]))


def test_crops_avoid_nan_and_reach_every_corner_that_does(tmp_path):
    first, second = np.ones((2, 6, 7), bool)
    first[0, :3] = first[3, 5] = second[5, 0] = False
    integers = [packer.MISSING if not present else 5 for present in second.ravel()]
    cases = [packer.masked(m.counting(0, first.sum()), first.ravel()), packer.grouped(integers, 32, management=1)]
    fields = [m.field(m.product(time=hour), case) for hour, case in enumerate(cases)]
    path = m.write(tmp_path, m.message(*fields, grid=m.latlon(6, 7, last=(35, 136))))
    options = {"steps": 2, "crop": (2, 3), "crops": 400, "batch_size": 400}

    (batch,) = Loader(path, "temperature", avoid_nan=True, **options)
    every_corner = {(row, column) for row in range(5) for column in range(5)}
    sound = {
        (row, column) for row, column in every_corner if (first & second)[row : row + 2, column : column + 3].all()
    }
    assert set(zip(batch.row, batch.column, strict=True)) == sound < every_corner
    assert not np.isnan(batch.values).any()
    (batch,) = Loader(path, "temperature", **options)
    assert set(zip(batch.row, batch.column, strict=True)) == every_corner
    with pytest.raises(gpudecode.UsageError, match=r"every crop of \(6, 6\) has NaN in member 0 of 2026-07-14T12:00"):
        list(Loader(path, "temperature", steps=2, crop=6, avoid_nan=True))


def test_statistics_are_those_of_each_field_once_and_can_be_saved(leps, reference):
    loader = Loader(leps, CHANNELS, steps=2, crop=5, rank=1, world_size=2, **FEW)
    statistics = json.loads(json.dumps(loader.statistics(), allow_nan=False))
    run = np.datetime64("2026-07-14T12", "s")
    times = (np.array([3, 6, 9]) * HOUR).astype("m8[s]")
    assert list(statistics) == CHANNELS
    for name, found in statistics.items():
        values = np.array([reference.field(name, run, n, time) for n in FEW["member"] for time in times], np.float64)
        values = values[~np.isnan(values)]
        figures = {"mean": values.mean(), "std": values.std(), "min": values.min(), "max": values.max()}
        assert found == pytest.approx({**figures, "count": values.size, "version": 1}, rel=1e-12)


@pytest.mark.parametrize("dtype", ["float32", np.float16])
def test_values_are_normalised_in_float32_and_then_rounded(leps, reference, dtype):
    statistics = Loader(leps, CHANNELS[::-1], **FEW).statistics()
    means, deviations = (
        np.float32([statistics[name][key] for name in CHANNELS])[:, None, None] for key in ("mean", "std")
    )
    loader = Loader(leps, CHANNELS, crop=60, batch_size=9, normalize=statistics, dtype=dtype, **FEW)
    (batch,) = loader
    expected = ((reference.values_of(loader, batch) - means) / deviations).astype(dtype)
    np.testing.assert_array_equal(batch.values, expected, strict=True)
    assert loader.statistics() == statistics


def test_a_channel_that_never_varies_is_centred_and_one_without_values_has_no_statistics(tmp_path):
    empty = packer.masked(packer.simple([], 8), [0] * 12)
    fields = m.field(case=packer.constant(12, packer.Scaling(7.0))), m.field(m.product(code=(2, 2)), empty)
    path = m.write(tmp_path, m.message(*fields))
    statistics = Loader(path, ["temperature", "wind_u"]).statistics()
    assert not Loader(path, "temperature", normalize=statistics)[0].values.any()
    assert statistics["wind_u"] == {"mean": None, "std": None, "min": None, "max": None, "count": 0, "version": 1}
    with pytest.raises(gpudecode.UsageError, match="wind_u"):
        Loader(path, "wind_u", normalize=statistics)


def test_an_overflow_of_float16_is_told_once(leps):
    with pytest.warns(RuntimeWarning, match="pressure_msl has values beyond 65504") as told:
        list(Loader(leps, CHANNELS, dtype="float16", **FEW))
    assert len(told) == 1


def test_a_damaged_field_is_named_when_its_batch_is_due(tmp_path):
    sound = packer.grouped(list(range(12)), [5, 7])
    damaged = sound._replace(packed=clipped(packer.altered(sound.packed, width_reference=9)))
    path = m.write(tmp_path, m.message(m.field(m.product(time=0), sound), m.field(m.product(time=1), damaged)))
    loader = Loader(path, "temperature", crop=1)
    batches = iter(loader)
    next(batches)
    with pytest.raises(
        gpudecode.InputError, match=r"input.grib2, offset \d+: temperature, 2026-07-14T12:00 \+ 1h: the g"
    ):
        next(batches)
    assert loader.state_dict()["batch"] == 1


def test_a_file_that_has_gone_is_named(tmp_path):
    deliver(tmp_path / "a.bin")
    loader = Loader(tmp_path, "temperature")
    (tmp_path / "a.bin").unlink()
    with pytest.raises(gpudecode.InputError, match=r"a\.bin"):
        list(loader)


def test_duplicates_count_once_and_must_agree(tmp_path):
    deliver(tmp_path / "a.bin")
    deliver(tmp_path / "b.bin")
    assert len(Reference(tmp_path / "a.bin").assert_gives(Loader(tmp_path, "temperature"))) == 1
    deliver(tmp_path / "c.bin", seed=1)
    with pytest.raises(gpudecode.InputError, match=r"c\.bin.*differ"):
        list(Loader(tmp_path, "temperature"))
