import pickle
import shutil
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

import gpudecode
from gpudecode.samples import write_sample
from tests.support.counting import Counting, counted
from tests.support.forecasts import deliver
from tests.support.reference import open_store

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def stored(sample, tmp_path_factory):
    gpudecode.run(sample("leps", absent_members=(0, 10)), store := tmp_path_factory.mktemp("engine") / "out.zarr")
    return sample("leps", absent_members=(0, 10))[0], open_store(store)["surface"]


def test_reading_one_field_costs_one_field(stored):
    path, expected = stored
    dataset = xr.open_dataset(counted(path), engine="gpudecode", group="surface")
    (field,) = gpudecode.scan(path).select(variable="pressure_msl", member=7)
    Counting.bytes_read = 0
    assert dataset.pressure_msl.sel(member=7).load().identical(expected.pressure_msl.sel(member=7))
    assert Counting.bytes_read == field.data.length + field.bitmap.length


@pytest.mark.parametrize(
    "index",
    [
        {"member": [12, 10, 2], "latitude": slice(None, None, -3), "longitude": 60},
        {"init_time": 0, "lead_time": 0, "member": 3, "latitude": 50, "longitude": 50},
        {"latitude": xr.DataArray([40, 90], dims="p"), "longitude": xr.DataArray([70, 30], dims="p")},
        {"member": slice(0, 0)},
    ],
)
def test_indexing_gives_what_the_store_gives(stored, index):
    path, expected = stored
    xr.testing.assert_identical(xr.open_dataset(path, engine="gpudecode").isel(index), expected.isel(index))


def test_it_works_under_dask_and_can_be_sent_to_workers(stored):
    path, expected = stored
    dataset = pickle.loads(pickle.dumps(xr.open_dataset(path, engine="gpudecode", chunks={})))
    assert dataset.wind_u_10m.data.chunksize == (1, 1, 1, 127, 121)
    assert np.array_equal(dataset.wind_u_10m.data.compute(), expected.wind_u_10m, equal_nan=True)


def test_variables_can_be_dropped(stored):
    assert "pressure_msl" not in xr.open_dataset(stored[0], engine="gpudecode", drop_variables=["pressure_msl"])


@pytest.mark.parametrize("group", [None, "hybrid"])
def test_the_groups_are_listed_where_none_or_a_wrong_one_is_given(group, sample):
    with pytest.raises(gpudecode.UsageError, match="isobaric"):
        xr.open_dataset(sample("gsm")[0], engine="gpudecode", group=group)


def test_copies_that_differ_are_never_read_silently(tmp_path):
    for seed in (0, 1):
        write_sample("msm", tmp_path / str(seed), lead_times=[timedelta(hours=1)], seed=seed)
    with pytest.raises(gpudecode.InputError, match="differ"):
        xr.open_dataset(tmp_path, engine="gpudecode").pressure_msl.load()


def test_input_that_is_left_out_is_named(sample, tmp_path):
    shutil.copy(sample("leps")[0], tmp_path)
    (tmp_path / "empty.bin").touch()
    with pytest.warns(UserWarning, match="empty.bin"):
        assert "pressure_msl" in xr.open_dataset(tmp_path, engine="gpudecode")


def test_a_tree_may_be_cut_to_one_group_and_a_back_end_is_checked_on_opening(stored):
    assert xr.open_datatree(stored[0], engine="gpudecode", group="surface").to_dataset().identical(stored[1])
    with pytest.raises(gpudecode.UsageError, match="none of auto"):
        xr.open_dataset(stored[0], engine="gpudecode", backend="gpu")


@pytest.mark.parametrize("pattern", ["", "*"])
@pytest.mark.parametrize(
    "opener", [xr.open_dataset, lambda *given, **more: xr.open_datatree(*given, **more)["surface"]]
)
def test_dask_gives_the_values_of_a_corrected_file_beside_an_earlier_array(inbox, pattern, opener):
    arrays, expected = [], []
    for seed in (0, 1):
        (values,) = deliver(inbox / "a", variables=["temperature"], seed=seed).values()
        arrays.append(opener(str(inbox / pattern), engine="gpudecode", chunks={}).temperature.persist())
        expected.append(values)
    np.testing.assert_array_equal((arrays[1] - arrays[0]).values.ravel(), expected[1] - expected[0])
