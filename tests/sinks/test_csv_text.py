"""Python spells a CSV file as Arrow does."""

import io

import numpy as np
import pytest

from gpudecode.sinks.csv_text import write_with_arrow, write_with_python
from gpudecode.sinks.rows import Texts

EDGES = [
    0,
    -0.0,
    np.inf,
    -np.inf,
    np.nan,
    1e-6,
    9.99999e-7,
    1e-7,
    1e10,
    9.999999e9,
    1e21,
    1e-45,
    0.1,
    100,
    2**24,
    2**31,
]


def assert_alike(*columns, rows):
    files = io.BytesIO(), io.BytesIO()
    write_with_python(files[0], columns, rows)
    write_with_arrow(files[1], columns, rows)
    assert files[0].getvalue().split(b"\r\n") == files[1].getvalue().split(b"\r\n")


@pytest.mark.parametrize("kind", ["f4", "f8"])
def test_numbers(kind):
    rng = np.random.default_rng(0)
    any_bits = np.frombuffer(rng.bytes(80_000), kind)
    usual = rng.integers(-(10**7), 10**7, 20_000) * 2.0 ** rng.integers(-12, 12, 20_000)
    numbers = np.concatenate([EDGES, 2.0 ** np.arange(-120, 120), usual]).astype(kind)
    numbers = np.concatenate([numbers, any_bits[~np.isnan(any_bits)]])
    assert_alike(numbers, None, rows=len(numbers))


def test_times_integers_texts_and_absent_columns():
    times = np.array(["1678-01-01", "1969-12-31T23:59:59", "2026-07-14T21:30", "2261-12-31"], "datetime64[s]")
    texts = Texts(["", 'say "hi", twice', "東京\r\n\0"], np.array([2, 0, 1, 2], np.int32))
    assert_alike(times, np.array([-3, 0, 2**31 - 1, 0], np.int32), None, texts, None, rows=4)
