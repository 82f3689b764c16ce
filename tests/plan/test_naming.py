"""Which series a step goes to, and under which name."""

import pytest

from gpudecode.plan.naming import Namer, free_name
from tests.support import messages as m
from tests.support.blocks import block_of

RAIN = "precipitation_accum"


def series_after(tmp_path, arrivals, **options):
    """The window at each end, in hours and by series, after intervals have arrived in several files."""
    first, *later = (m.message(*(m.field(m.accumulation(*span)) for span in spans)) for spans in arrivals)
    block, conversion = block_of(m.write(tmp_path, first), **options)
    for message in later:
        fields, _, _ = m.scan_bytes(message)
        steps = {(field.lead_time, field.window) for field in fields}
        Namer(block.group, conversion, []).add(fields[0].product.variable, steps, 34, has_members=False)
    return {
        name: {end // 3600: length // 3600 for end, length in series.windows.items()}
        for name, series in block.group.series.items()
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
