"""The statistics of a formula are the same whether they are taken of whole members, or a block of places at a time."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.backends.cpu import CpuBackend, instruction_sets
from gpudecode.statistics import agree, summarise
from tests.backends.cases import STATISTICS
from tests.support import messages as m
from tests.support import packer
from tests.support.forecasts import deliver, forecast

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="the extension was not built")

SHAPE = (30, 41)
SPEED = {"derive": "wind_speed", "variable": "wind_speed*", "ensemble": "mean,max"}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("gpudecode.values.fields._BLOCK_VALUES", 1)
    monkeypatch.setattr("gpudecode.values.fields._FEWEST_PLACES", 100)


@pytest.mark.parametrize("instruction_set", instruction_sets())
@pytest.mark.parametrize("shape", [(1, 1), (5, 1025), (21, 3000)])
def test_the_kernels_summarise_decoded_members_as_numpy_does(instruction_set, shape):
    rng = np.random.default_rng(0)
    members = np.where(rng.random(shape) < 0.3, np.nan, rng.normal(280, 9, shape)).astype(np.float32)
    assert agree(CpuBackend(instruction_set).summarise(members, STATISTICS), summarise(members, STATISTICS))


@pytest.mark.parametrize("bbox", [None, (135.05, 39.75, 135.35, 39.95)])
def test_wind_speed_against_eccodes(tmp_path, small_blocks, bbox):
    fields = deliver(tmp_path / "in.bin", variables=("wind_u", "wind_v"), members=(-1, 0, 1), shape=SHAPE)
    u, v = (
        np.array([values for slot, values in fields.items() if slot.variable == name]) for name in ("wind_u", "wind_v")
    )
    speed = np.hypot(u, v).reshape(3, *SHAPE)[:, *((slice(5, 26), slice(5, 36)) if bbox else ())]
    assert gpudecode.run(tmp_path / "in.bin", tmp_path / "out.zarr", bbox=bbox, **SPEED).ok
    found = xr.open_zarr(tmp_path / "out.zarr", group="surface").squeeze()
    mean, greatest = (next(found[name] for name in found if name.endswith(end)) for end in ("_mean", "_max"))
    np.testing.assert_allclose([mean, greatest], [speed.mean(axis=0), speed.max(axis=0)], 2e-7)


def winds(damaged=()):
    def field(code, member):
        case = packer.jma([(n * code + 7 * member) % 50 for n in range(SHAPE[0] * SHAPE[1])])
        if member in damaged:
            case = case._replace(packed=case.packed._replace(data=case.packed.data[:9]))
        return m.field(m.product(1, (2, code), after=bytes([3, member, 3])), case)

    grid = m.conic(*SHAPE, (30, 100), 30, 140, 50_000, (30, 60), scan=0x50)
    return m.message(*(field(code, member) for code in (2, 3) for member in (1, 2, 3)), grid=grid, centre=7)


@pytest.mark.parametrize("damaged", [(), (2,)])
def test_turned_winds_directions_and_a_damaged_member_are_as_in_the_reference(tmp_path, small_blocks, damaged):
    source = m.write(tmp_path, winds(damaged))
    options = {"derive": "wind_direction", "earth_winds": True, "ensemble": "mean,min"}
    reports = [gpudecode.run(source, tmp_path / f"{name}.nc", backend=name, **options) for name in ("cpu", "numpy")]
    assert reports[0].failures == reports[1].failures
    assert len(reports[0].failures) == 2 * len(damaged)
    xr.testing.assert_allclose(*(xr.load_dataset(tmp_path / f"{name}.nc") for name in ("cpu", "numpy")), rtol=2e-7)


def test_the_members_are_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("gpudecode.values.fields._BLOCK_VALUES", 1 << 14)
    members, shape = range(-9, 10), (300, 400)
    source = m.write(tmp_path, forecast(variables=("wind_u", "wind_v"), members=tuple(members), shape=shape))
    dataset = gpudecode.open(source, **SPEED)["surface"]
    tracemalloc.start()
    try:
        next(dataset[name] for name in dataset if name.endswith("_max")).load()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    whole_members = 4 * len(members) * shape[0] * shape[1]
    assert peak < source.stat().st_size + whole_members / 2
