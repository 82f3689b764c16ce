"""Reading a Zarr output where zarr's own way through fsspec does not serve."""

import pickle

import pytest
import xarray as xr

import gpudecode
from gpudecode.storage.zarr_view import for_xarray
from tests.support.forecasts import deliver


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("view")
    deliver(folder / "a", steps=[1, 2], variables=["wind_u"])
    gpudecode.run(folder / "a", folder / "out.zarr")
    return folder / "out.zarr"


@pytest.mark.parametrize(
    ("kind", "limits", "consolidated"),
    [("sftp", {}, None), ("ftp", {}, False), ("gcs", {"max_connections": 2}, None), ("azure", {}, None)],
)
def test_xarray_reads_what_it_reads_from_a_local_disk(places, written, kind, limits, consolidated):
    place = places(kind)
    for path in written.rglob("*"):
        if path.is_file() and "_gpudecode" not in str(path.relative_to(written)):
            place.put(f"out.zarr/{path.relative_to(written)}", path.read_bytes())
    store, keywords = pickle.loads(pickle.dumps(for_xarray(f"{place.url}/out.zarr", place.options | limits)))
    tree = xr.open_datatree(store, engine="zarr", chunks=None, consolidated=consolidated, **keywords)
    expected = gpudecode.open(written)["surface"].wind_u
    assert tree["surface"].wind_u.isel(lead_time=1).identical(expected.isel(lead_time=1))
    assert tree["surface"].wind_u.identical(expected)
