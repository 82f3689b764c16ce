import numpy as np
import pytest

import gpudecode
from gpudecode.backends.numpy.amounts import combine
from gpudecode.products.accumulation import Intervals
from tests.support.reference import open_store, read_expected

PRECIPITATION = (0, 1, 8)


def by_hour(files, member=None):
    fields = [f for f in read_expected(files) if (f.code, f.member) == (PRECIPITATION, member)]
    return {int(f.lead_time / np.timedelta64(1, "h")): f.values for f in fields}


def amounts(files, output, window, **options):
    assert gpudecode.run(files, output, accumulate=window, **options).ok
    stored = open_store(output)["surface"][f"precipitation_{window}"].isel(init_time=0)
    return stored.assign_coords(lead_time=stored.lead_time / np.timedelta64(1, "h"))


def same(stored, expected):
    return np.array_equal(stored, expected.astype(np.float32), equal_nan=True)


def test_totals_since_the_initial_time_are_differenced_across_files(sample, tmp_path):
    files = sample("leps", (0, 3, 6))
    stored, total = amounts(files, tmp_path / "out.zarr", "3h").sel(member=-4), by_hour(files, -4)
    assert (total[6] - total[3] < 0).any()
    assert stored.sel(lead_time=0).isnull().all()
    assert same(stored.sel(lead_time=3), total[3])
    assert same(stored.sel(lead_time=6), np.maximum(total[6] - total[3], 0))


def test_fixed_intervals_are_summed(sample, tmp_path):
    stored, hourly = amounts(sample("msm"), tmp_path / "out.zarr", "3h"), by_hour(sample("msm"))
    assert stored.sel(lead_time=[0, 1, 2]).isnull().all()
    for end in range(3, 16):
        assert same(stored.sel(lead_time=end), hourly[end - 2] + hourly[end - 1] + hourly[end])


def test_a_window_without_its_inputs_is_missing_until_they_arrive(sample, tmp_path):
    _, early, late = files = sample("leps", (0, 3, 6))
    assert amounts(late, tmp_path / "out.zarr", "3h").isnull().all()
    stored, total = amounts(early, tmp_path / "out.zarr", "3h"), by_hour(files, 0)
    assert same(stored.sel(member=0, lead_time=6), np.maximum(total[6] - total[3], 0))


def test_a_window_that_the_intervals_cannot_make_is_missing(sample, tmp_path):
    assert amounts(sample("meps-surface", (0, 3, 6)), tmp_path / "out.zarr", "2h").isnull().all()


def test_a_selection_still_reads_the_steps_that_its_windows_need(sample, tmp_path):
    files = sample("leps", (0, 3, 6))
    stored, total = (
        amounts(files, tmp_path / "out.zarr", "3h", variable="precipitation_3h", lead_time="6h", member=1),
        by_hour(files, 1),
    )
    assert list(open_store(tmp_path / "out.zarr")["surface"].data_vars) == ["precipitation_3h"]
    assert same(stored.squeeze(), np.maximum(total[6] - total[3], 0))


@pytest.mark.parametrize(
    ("window", "terms"),
    [
        ((3, 6), ([(0, 6)], [(0, 3)])),
        ((6, 9), ([(6, 9)], [])),
        ((3, 9), ([(0, 6), (6, 9)], [(0, 3)])),
        ((0, 12), ([(0, 6), (6, 12)], [])),
        ((12, 15), None),
        ((9, 18), None),
    ],
)
def test_buckets_are_differenced_within_and_summed_across(window, terms):
    assert Intervals([(0, 3), (0, 6), (6, 9), (6, 12), (15, 18)]).terms(*window) == terms


def test_only_small_negative_differences_become_zero():
    later, earlier = np.float32([1, 1, 1, np.nan]), np.float32([0.5, 1.25, 4, 1])
    np.testing.assert_equal(combine([later], [earlier], 0.25), [0.5, 0, -3, np.nan])
