"""Which series a step goes to, and under which name."""

import pytest

import gpudecode
from gpudecode.layout.grouping import free_name
from gpudecode.ledger.ledger import Ledger
from gpudecode.storage.store import Store
from tests.support import messages as m

RAIN = "precipitation_accum"


def series_after(tmp_path, arrivals, **options):
    """The window at each end, in hours and by series, after intervals have arrived one file at a time."""
    for number, spans in enumerate(arrivals):
        message = m.message(*(m.field(m.accumulation(*span)) for span in spans))
        assert gpudecode.run(m.write(tmp_path, message, f"{number}.grib2"), tmp_path / "out.zarr", **options).ok
    (group,) = Ledger.load(Store(str(tmp_path / "out.zarr"), {})).manifest.groups
    return {
        name: {end // 3600: length // 3600 for end, length in series.windows.items()}
        for name, series in group.series.items()
    }


@pytest.mark.parametrize(
    ("arrivals", "series"),
    [
        ([[(0, 3), (0, 6)]], {RAIN: {3: 3, 6: 6}}),
        ([[(0, 3)], [(3, 6)]], {RAIN: {3: 3, 6: 3}}),
        ([[(0, 3)], [(0, 3)]], {RAIN: {3: 3}}),
        ([[(0, 6), (3, 6)]], {RAIN: {6: 3}, f"{RAIN}_since_init": {6: 6}}),  # the shortest gets the plain name
        ([[(0, 6)], [(3, 6)]], {RAIN: {6: 6}, f"{RAIN}_3h": {6: 3}}),  # unless it comes later
        ([[(0, 6), (3, 6)], [(0, 9)]], {RAIN: {6: 3, 9: 9}, f"{RAIN}_since_init": {6: 6}}),
        ([[(0, 6), (3, 6)], [(0, 9), (6, 9)]], {RAIN: {6: 3, 9: 3}, f"{RAIN}_since_init": {6: 6, 9: 9}}),
        ([[(5, 6), (3, 6)], [(8, 9), (7, 9)]], {RAIN: {6: 1, 9: 1}, f"{RAIN}_3h": {6: 3}, f"{RAIN}_2h": {9: 2}}),
    ],
)
def test_intervals_that_end_together_get_a_series_each(tmp_path, arrivals, series):
    assert series_after(tmp_path, arrivals) == series


@pytest.mark.parametrize(
    ("options", "series"),
    [
        ({}, {RAIN: {3: 3, 6: 6}, "precipitation_3h": {3: 3, 6: 3}}),
        ({"variable": "precipitation_3h"}, {"precipitation_3h": {3: 3, 6: 3}}),
    ],
)
def test_amounts_get_a_series_of_their_own(tmp_path, options, series):
    assert series_after(tmp_path, [[(0, 3)], [(0, 6)]], accumulate="3h", **options) == series


@pytest.mark.parametrize(("taken", "name"), [([], "a"), (["a"], "b"), (["a", "b"], "b_2"), (["a", "b", "b_2"], "b_3")])
def test_a_free_name(taken, name):
    assert free_name(["a", "b"], taken) == name
