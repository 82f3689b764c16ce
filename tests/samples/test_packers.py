"""The packers at sizes around each boundary, and at their widest, as ecCodes decodes them."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from gpudecode.samples import sections
from gpudecode.samples.packers import pack_differenced, pack_simple
from gpudecode.samples.products import MSM, SURFACE
from gpudecode.samples.schema import LatLonGrid, Run, SampleField, Variable
from tests.samples.reading import read


def decoded(tmp_path, packing, octets):
    run = Run(MSM, datetime(2026, 1, 1), test_product=False, seed=0)
    body = (
        sections.identification(run)
        + sections.grid_definition(LatLonGrid(1, packing.size, 0, 0, 1000, 1000))
        + sections.product_definition(run, SampleField(Variable("", SURFACE), timedelta(0), None), 0, 0)
        + sections.data_representation(packing)
        + sections.no_bitmap()
        + sections.data(octets)
        + sections.END
    )
    path = tmp_path / "field.grib2"
    path.write_bytes(sections.indicator(0, 16 + len(body)) + body)
    return read([path])[0].values[0]


@pytest.mark.parametrize("size", [3, 31, 32, 33, 64, 255, 256, 257])
@pytest.mark.parametrize("spread", [1, 2, 50, 4096])
def test_differenced_integers_come_back_exactly(size, spread, tmp_path):
    values = np.random.default_rng(size).integers(0, spread, size).astype(np.float32) - 7
    np.testing.assert_array_equal(decoded(tmp_path, *pack_differenced(values)), values)


def test_the_largest_second_differences_fit(tmp_path):
    values = np.tile(np.float32([0, 4095]), 40)
    np.testing.assert_array_equal(decoded(tmp_path, *pack_differenced(values)), values)


@pytest.mark.parametrize("size", [7, 8, 9])
@pytest.mark.parametrize("bits", [1, 7, 12, 16])
def test_simply_packed_integers_come_back_exactly_from_the_fewest_octets(size, bits, tmp_path):
    values = np.linspace(2**bits - 1, 0, size, dtype=np.float32).round()
    packing, octets = pack_simple(values, bits)
    assert 0 <= 8 * len(octets) - size * bits < 8
    np.testing.assert_array_equal(decoded(tmp_path, packing, octets), values)
