import random

import pytest

from gpudecode.backends.numpy import NumpyBackend
from gpudecode.grib.packing import COMPLEX, DIFFERENCED
from tests.backends.cases import assorted, check
from tests.backends.conformance import Conformance
from tests.backends.conformance_of_parts import PartsConformance
from tests.support import packer


class TestNumpy(Conformance, PartsConformance):
    @pytest.fixture(scope="class")
    @classmethod
    def backend(cls):
        return NumpyBackend()

    @pytest.mark.parametrize("template", [COMPLEX, DIFFERENCED])
    def test_a_field_with_no_groups_is_constant(self, backend, template):
        check(backend, packer.masked(packer.constant(2, packer.Scaling(2.5, 3, 2), template), [1, 0, 1]))

    @pytest.mark.parametrize("slab", [1, 2, 7, 32, 100])
    def test_groups_gaps_and_sums_carry_across_slabs(self, backend, slab, monkeypatch):
        monkeypatch.setattr("gpudecode.backends.numpy.packings.SLAB", slab)
        late = packer.grouped([packer.MISSING] * 297 + [5, 9, 7], 32, management=1)
        check(backend, late, *assorted(random.Random(slab), 300))
