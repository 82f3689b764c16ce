"""`gpudecode.open` on GRIB files: what it reads, and what it refuses."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.values import fields
from tests.support import air, labelled
from tests.support import messages as m
from tests.support.archives import make


@pytest.fixture
def source(inbox):
    return m.write(inbox, air.weather(labelled.lambert()))


def test_a_region_of_a_formula_decodes_only_its_part(sample, monkeypatch):
    decoded = []
    decode_parts = fields.decode_parts
    monkeypatch.setattr(fields, "decode_batch", None)
    monkeypatch.setattr(fields, "decode_parts", lambda *given: decoded.append(given[3].shape) or decode_parts(*given))
    speed = gpudecode.open(sample("leps", (3,)), derive="wind_speed", threads=1)["surface"].wind_speed_10m
    assert decoded == []
    assert speed[0, 0, :3, 60:62, 60:65].notnull().all()
    assert decoded == [(6, 10)]


@pytest.mark.parametrize(("chunks", "of_members"), [({}, (1, 1, 1)), ({"member": 2, "level": 1}, (2, 1)), (-1, (3,))])
def test_chunks_give_dask_arrays_that_can_be_pickled(source, tmp_path, chunks, of_members):
    options = {"derive": "dewpoint,wind_direction", "regrid": 0.2}
    tree = gpudecode.open(source, chunks=chunks, **options)
    assert tree["surface"].dewpoint_2m.chunksizes["member"] == of_members
    gpudecode.run(source, tmp_path / "out.zarr", **options)
    stored = gpudecode.open(output=tmp_path / "out.zarr", chunks={})
    assert stored["surface"].dewpoint_2m.chunks
    xr.testing.assert_identical(pickle.loads(pickle.dumps(tree)).compute(), stored.compute())


@pytest.mark.parametrize("name", ["a.icechunk", "*.icechunk"])
def test_an_index_reads_only_where_it_is_allowed_with_options_too(source, tmp_path, name):
    make(source, tmp_path / "a.icechunk")
    for allow in (None, tmp_path / "elsewhere"):
        with pytest.raises(gpudecode.UsageError, match="reads only where it is allowed"):
            gpudecode.open(tmp_path / name, derive="dewpoint", allow=allow)


def test_stored_values_take_a_group_and_refuse_to_compute(source, tmp_path):
    gpudecode.run(source, tmp_path / "out.zarr")
    assert list(gpudecode.open(tmp_path / "out.zarr", group="isobaric").children) == ["isobaric"]
    with pytest.raises(gpudecode.UsageError, match="holds values and no GRIB fields, so it takes no member"):
        gpudecode.open(tmp_path / "out.zarr", member=0)


def test_an_unknown_keyword_is_refused_with_a_hint(source):
    for opener in (gpudecode.open, lambda *given, **more: xr.open_dataset(*given, engine="gpudecode", **more)):
        with pytest.raises(TypeError, match="did you mean 'derive'"):
            opener(source, derived="dewpoint")


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_the_members_of_a_large_new_grid_are_summarised_a_part_at_a_time(sample, tmp_path, backend):
    options = {"regrid": 0.04, "interpolate": "bilinear", "ensemble": "p90", "variable": "temperature_1p5m"}
    paths = sample("leps", (3,))
    whole = gpudecode.open(paths, **options)["surface"].temperature_1p5m_p90.values
    all_members = 21 * whole.nbytes

    tracemalloc.start()
    report = gpudecode.run(paths, tmp_path / "out.zarr", max_memory="24MiB", backend=backend, threads=1, **options)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (report.ok, report.fields_decoded) == (True, 21)
    assert peak < all_members * 0.75
    np.testing.assert_array_equal(gpudecode.open(tmp_path / "out.zarr")["surface"].temperature_1p5m_p90, whole)


def test_a_direction_is_the_same_a_part_at_a_time(source):
    options = {"derive": "wind_direction", "ensemble": "mean", "regrid": 0.003, "variable": "wind_direction_10m"}
    xr.testing.assert_identical(
        gpudecode.open(source, max_memory="1MiB", threads=1, **options), gpudecode.open(source, **options)
    )


def test_the_chunks_of_run_are_refused(tmp_path):
    with pytest.raises(gpudecode.UsageError, match="as in xarray"):
        gpudecode.open(tmp_path, chunks="maps")
