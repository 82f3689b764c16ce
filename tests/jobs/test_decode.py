import numpy as np
import pytest

import gpudecode
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import packer
from tests.support.counting import Counting, counted
from tests.support.reference import read_expected


@pytest.fixture(scope="module")
def leps(sample):
    return gpudecode.scan(sample("leps")), np.array([field.values for field in read_expected(sample("leps"))])


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("threads", [1, 3])
def test_fields_come_back_in_the_order_asked_for(leps, backend, dtype, threads):
    catalog, expected = leps
    order = [125, 3, 3, 60, 0]
    values = gpudecode.decode([catalog[n] for n in order], backend, threads, dtype)
    assert values.dtype == dtype
    assert np.array_equal(values, expected[order].astype(dtype), equal_nan=True)


def test_out_is_filled_and_returned(leps):
    catalog, expected = leps
    out = np.zeros(expected.shape, np.float32)
    assert gpudecode.decode(catalog, out=out) is out
    assert np.array_equal(out, expected.astype(np.float32), equal_nan=True)


def test_values_can_stay_on_the_device(leps):
    catalog, expected = leps
    with emulated_cupy():
        values = gpudecode.decode(catalog[:5], device=True)
        assert not isinstance(values, np.ndarray)
        assert np.array_equal(values.get(), expected[:5].astype(np.float32), equal_nan=True)


def test_a_scan_reads_headers_and_the_last_field_costs_only_its_bytes_and_the_bitmap(sample):
    (path,) = sample("leps")
    last = gpudecode.scan(counted(path))[-1]
    assert Counting.bytes_read < path.stat().st_size / 20
    Counting.bytes_read = 0
    gpudecode.decode([last])
    assert Counting.bytes_read == last.data.length + last.bitmap.length


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dtype": "int16"}, "float32 or float64"),
        ({"out": np.empty((1, 2, 3), np.float32)}, r"shape \(1, 127, 121\)"),
        ({"out": np.empty((1, 121, 127), np.float32).transpose(0, 2, 1)}, "C-contiguous"),
        ({"backend": "opencl"}, "none of auto"),
        ({"backend": "cpu", "device": True}, "GPU"),
        ({"threads": 0}, "at least 1"),
    ],
)
def test_wrong_arguments_are_explained(leps, arguments, message):
    with pytest.raises(gpudecode.UsageError, match=message):
        gpudecode.decode(leps[0][:1], **arguments)


def test_fields_of_two_grids_are_refused(sample):
    with pytest.raises(gpudecode.UsageError, match="one grid"):
        gpudecode.decode(gpudecode.scan(sample("gsm")))


def test_a_file_that_changed_after_the_scan_is_not_decoded(sample, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(data := sample("leps")[0].read_bytes())
    catalog = gpudecode.scan(path)
    path.write_bytes(b"\0" + data)
    with pytest.raises(gpudecode.InputError, match="changed since it was scanned"):
        gpudecode.decode(catalog[:1])


def test_one_thread_takes_no_bitmap_for_that_of_another_field_or_file(tmp_path):
    cases = [packer.masked(m.counting(0, 6), [(n // step) % 2 for n in range(12)]) for step in (1, 2, 3)]
    files = [m.message(m.field(case=cases[0]), m.field(case=cases[1])), m.message(m.field(case=cases[2]))]
    first, second, other = gpudecode.scan([m.write(tmp_path, data, f"{n}.grib2") for n, data in enumerate(files)])
    assert first.bitmap == other.bitmap
    for field, case in zip((second, first, other), (cases[1], cases[0], cases[2]), strict=True):
        m.assert_decodes_to([field], [case], threads=1)
