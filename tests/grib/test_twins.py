"""Quantities that have two codes."""

from itertools import product

import pytest

from gpudecode.grib.levels import parse_level
from gpudecode.grib.twins import usual_code
from gpudecode.grib.variable import describe
from tests.support import messages as m
from tests.support.variables import CANADA, JMA, NCEP, NDFD, table, variable


@pytest.mark.parametrize(
    ("code", "processes", "options", "usual"),
    [
        ((0, 3, 0), (), {"level": (101,)}, (0, 3, 1)),
        ((0, 3, 1), (), {"level": (101,)}, None),
        ((0, 3, 0), (), {}, None),
        ((0, 4, 192), (0,), {"centre": NCEP}, (0, 4, 7)),
        ((0, 4, 192), (0,), {"centre": CANADA}, None),
        ((0, 1, 193), (), {"centre": NDFD}, None),
        ((0, 1, 8), (1,), {}, (0, 1, 52)),
        ((0, 1, 8), (2, 1), {}, (0, 1, 52)),
        ((0, 1, 8), (0,), {}, None),
        ((0, 1, 8), (), {}, None),
        ((0, 0, 4), (2,), {}, (0, 0, 0)),
        ((0, 0, 4), (0,), {}, None),
        ((0, 1, 13), (), {}, (0, 1, 60)),
        ((0, 1, 13), (1,), {}, None),
    ],
)
def test_a_twin_may_depend_on_the_centre_level_and_statistic(code, processes, options, usual):
    assert usual_code(variable(code, *processes, **options)) == usual


def test_twins_have_the_same_units_and_the_usual_code_has_no_twin():
    rows = [row for row in table("descriptions.tsv") if row["code"][0] < 3]
    levels = [parse_level(m.surface(kind) + m.surface(), JMA) for kind in (1, 8, 101)]
    twins = set()
    for row, level, process in product(rows, levels, (None, 1, 2, 3)):
        centre = row["centre"] or NCEP
        found = describe(centre, row["code"], level, process, [])
        code = usual_code(found)
        if code:
            usual = describe(centre, code, level, process, [])
            assert (usual.units, usual_code(usual)) == (found.units, None), found
            twins.add(found.code)
    assert len(twins) > 100
