"""Boxes, new grids, and the coordinates of a batch."""

import dataclasses
import pickle

import numpy as np
import pytest

import gpudecode
from gpudecode import Loader
from tests.support import ground as g
from tests.support import messages as m
from tests.support import timelines as t

LATITUDES = g.axis(90, -10, 19)


@pytest.fixture
def globes(tmp_path):
    """One field as GFS has it, from longitude 0, and as AIFS has it, from -180."""
    return [m.write(tmp_path, g.telling(LATITUDES, g.axis(first, 10, 36)), f"{first}.bin") for first in (0, -180)]


@pytest.mark.parametrize(
    ("options", "longitudes"),
    [
        ({"bbox": "-60,0,-20,40"}, g.axis(-60, 10, 5)),
        ({"bbox": "300,0,340,40"}, g.axis(300, 10, 5)),
        ({"bbox": "-20,0,20,40"}, g.axis(-20, 10, 5)),
        ({"bbox": "160,0,-160,40"}, g.axis(160, 10, 5)),
        ({"bbox": "0,-90,360,90"}, g.axis(0, 10, 36)),
        ({"bbox": "-180,-90,180,90"}, g.axis(-180, 10, 36)),
        ({"regrid": 20}, g.axis(0, 20, 18)),
        ({"regrid": 20, "bbox": "-60,0,20,40"}, g.axis(-60, 20, 5)),
    ],
    ids=str,
)
@pytest.mark.parametrize("crop", [None, 3])
def test_the_longitudes_do_not_depend_on_the_source(globes, options, longitudes, crop):
    drawing = {"crop": crop, "crops": 20, "batch_size": 20} if crop else {}
    one, other = (Loader(path, g.TELLING, **options, **drawing)[0] for path in globes)
    np.testing.assert_array_equal(one.values, other.values)
    for batch in (one, other):
        g.assert_labels_are_right(batch)
        np.testing.assert_array_equal(batch.longitude[:, 0], longitudes[batch.column])
        assert crop or batch.longitude.tolist() == [longitudes.tolist()]


def test_a_box_keeps_a_repeated_column_and_columns_that_run_westward(tmp_path):
    repeated = m.write(tmp_path, g.message(LATITUDES, g.axis(-180, 10, 37), {(0, 0): np.arange(37)}), "repeated.bin")
    assert Loader(repeated, g.HOUR, bbox="-180,-90,180,90")[0].values[0, 0, 0, 0].tolist() == list(range(37))
    westward = Loader(m.write(tmp_path, g.telling(LATITUDES, g.axis(350, -10, 36))), g.TELLING, bbox="-20,0,10,9")[0]
    assert westward.longitude.tolist() == [[10, 0, -10, -20]]
    g.assert_labels_are_right(westward)


@pytest.mark.filterwarnings("ignore:.*partly without values")
@pytest.mark.parametrize("interpolate", ["bilinear", "nearest", "mean"])
def test_a_new_grid_has_the_values_of_open(sample, interpolate):
    paths = sample("leps", (3, 6))
    options = {"regrid": 0.5, "interpolate": interpolate, "member": 2, "units": "degC"}
    channels = ["temperature_1p5m", "wind_speed_10m", "precipitation_3h"]
    expected = gpudecode.open(paths, derive="wind_speed", accumulate="3h", **options)["surface"].isel(init_time=0)
    loader = Loader(paths, channels, steps=2, crop=(5, 7), crops=4, avoid_nan=True, **options)
    for batch in loader:
        crop = expected.sel(latitude=batch.latitude[0], longitude=batch.longitude[0], member=2)
        np.testing.assert_array_equal(batch.values[0], np.stack([crop[name] for name in channels], axis=1))
        assert np.isfinite(batch.values).all()
    assert loader.statistics()[channels[0]]["mean"] == pytest.approx(float(expected[channels[0]].mean()))


def test_one_new_grid_joins_the_grids_of_a_model(tmp_path):
    fine = g.telling(g.axis(40, -0.5, 9), g.axis(130, 0.5, 9))
    latitudes, longitudes = g.axis(42, -2, 5), g.axis(128, 2, 5)
    coarse = g.message(latitudes, longitudes, {(3, 0): 3 * latitudes[:, None] + longitudes})
    options = {"regrid": 1, "bbox": "130,36,134,40", "interpolate": "bilinear"}
    batch = Loader(t.deliver(tmp_path, fine, coarse), [*g.TELLING, "pressure"], **options)[0]
    g.assert_labels_are_right(batch)
    np.testing.assert_allclose(batch.values[0, 0, 3], 3 * batch.latitude.T + batch.longitude)


def test_on_a_projected_grid_each_point_has_the_coordinates_that_the_files_give(sample):
    loader = Loader(sample("lfm-terrain"), ["point_latitude", "point_longitude"], crop=(4, 5), crops=3, batch_size=3)
    batch = pickle.loads(pickle.dumps(loader[0]))
    np.testing.assert_allclose(np.stack([batch.latitude, batch.longitude], axis=1), batch.values[:, 0], atol=2e-3)


@pytest.mark.parametrize(("first", "bbox"), [(-30, "0,-90,360,90"), (150, "-180,-90,180,90")])
def test_a_box_never_tears_a_regional_grid_apart(tmp_path, first, bbox):
    regional = Loader(m.write(tmp_path, g.telling(LATITUDES, g.axis(first, 5, 16))), g.TELLING, bbox=bbox)
    assert set(np.diff(regional[0].longitude[0])) == {5}
    g.assert_labels_are_right(regional[0])


def test_a_batch_is_saved_as_arrays_and_keeps_its_coordinates_when_replaced(globes, tmp_path):
    batch = Loader(globes[0], g.TELLING, crop=3)[0]
    for arrays in (vars(batch), dataclasses.asdict(batch)):
        np.savez(tmp_path / "batch.npz", **arrays)
        assert (
            " ".join(dict(np.load(tmp_path / "batch.npz"))) == "values init_time lead_time member row column valid_time"
        )
    g.assert_labels_are_right(dataclasses.replace(batch, values=batch.values.copy()))
