import pytest

from gpudecode.backends.cpu import CpuBackend, instruction_sets
from tests.backends.conformance import Conformance, ReducerConformance


@pytest.fixture(scope="module", params=instruction_sets())
def backend(request):
    return CpuBackend(request.param)


class TestDecoding(Conformance):
    pass


class TestReduction(ReducerConformance):
    pass
