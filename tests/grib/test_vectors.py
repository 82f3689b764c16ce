"""The components of horizontal vectors, against their descriptions in the tables."""

import re

import pytest

from gpudecode.grib.vectors import vector_partner
from tests.support.variables import CANADA, JMA, NCEP, table

ROWS = table("descriptions.tsv")
U = re.compile(r"\b(u|x|zonal)\b", re.IGNORECASE)
V = re.compile(r"\b(v|y|meridional)\b", re.IGNORECASE)


def test_partners_are_the_u_and_v_of_one_description_and_units():
    by_key = {(row["centre"], row["code"]): row for row in ROWS}
    pairs = 0
    for row in ROWS:
        centre = row["centre"] or JMA
        partner, is_u = vector_partner(row["code"], centre) or (None, False)
        if is_u:
            other = by_key[row["centre"], partner]
            assert U.sub("", row["description"]) == V.sub("", other["description"]) != other["description"]
            assert row["units"] == other["units"]
            assert vector_partner(partner, centre) == (row["code"], False)
            pairs += 1
    assert pairs == 41


def test_every_u_component_of_the_wmo_has_a_partner():
    rows = [row for row in ROWS if row["centre"] is None and re.search(r"\b[ux][- ]component", row["description"])]
    assert [row["description"] for row in rows if not vector_partner(row["code"], JMA)] == []


@pytest.mark.parametrize(("code", "centre"), [((0, 2, 1), NCEP), ((0, 2, 62), NCEP), ((0, 2, 222), CANADA)])
def test_a_speed_an_eastward_component_and_another_centres_code_have_none(code, centre):
    assert vector_partner(code, centre) is None
