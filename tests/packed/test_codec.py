"""The codec, on arrays that are put together here from docs/codec.md, with no help from the product's writer."""

import base64
import json
import subprocess
import sys
import zlib

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudecode
from gpudecode.packed.chunk import decode_chunk
from gpudecode.packed.configuration import Configuration, PackedError
from tests.support import messages as m
from tests.support import packer
from tests.support.archives import THIRDS

PLAIN = {"version": 1, "order": 0}
MASKED = packer.masked(packer.jma(list(range(8))), THIRDS)


def chunk_of(case, **options):
    """Sections 5 to 7."""
    return m.field(b"4", case, **options)[1:]


def deflated(bitmap):
    return base64.b64encode(zlib.compress(bitmap)).decode()


def array_of(folder, chunk, configuration=PLAIN, shape=(1, 3, 4), dtype="float32"):
    node = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype,
        "fill_value": "NaN",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [{"name": "gpudecode.grib", "configuration": configuration}],
    }
    (folder / "zarr.json").write_text(json.dumps(node))
    (folder / ("c" + ".0" * len(shape))).write_bytes(chunk)
    return zarr.open_array(folder, mode="r")


@pytest.mark.parametrize("case", m.every_packing()[1])
def test_each_packing_gives_the_values_of_the_formula(tmp_path, case):
    np.testing.assert_array_equal(array_of(tmp_path, chunk_of(case))[...].ravel(), case.expected.astype(np.float32))


def test_indicator_254_takes_the_bitmap_of_the_configuration(tmp_path):
    array = array_of(tmp_path, chunk_of(MASKED, indicator=254), PLAIN | {"bitmap": deflated(MASKED.packed.bitmap)})
    np.testing.assert_array_equal(array[...].ravel(), MASKED.expected)


@pytest.mark.parametrize(
    ("order", "rows"),
    [
        (0, [[0, 1, 2], [3, 4, 5]]),
        (1, [[0, 2, 4], [1, 3, 5]]),
        (2, [[0, 1, 2], [5, 4, 3]]),
        (3, [[0, 3, 4], [1, 2, 5]]),
        (4, [[3, 4, 5], [0, 1, 2]]),
        (8, [[2, 1, 0], [5, 4, 3]]),
        (15, [[5, 2, 1], [4, 3, 0]]),
    ],
)
def test_the_order_is_that_of_the_configuration_unless_the_chunk_has_its_own(tmp_path, order, rows):
    chunk = chunk_of(m.counting(size=6))
    assert array_of(tmp_path, chunk, PLAIN | {"order": order}, (2, 3))[...].tolist() == rows
    own = m.section(2, bytes([order])) + chunk
    assert array_of(tmp_path, own, PLAIN | {"order": 5}, (2, 3))[...].tolist() == rows


@pytest.mark.parametrize(
    ("configuration", "complaint"),
    [
        ({"order": 0}, "no version"),
        ({"version": True, "order": 0}, "no version"),
        ({"version": 3, "order": 0, "later": 1}, "has version 3.*upgrade gpudecode"),
        ({"version": 2, "order": 0, "floor": "0"}, "floor .* is no number"),
        ({"version": 2, "order": 0, "floor": float("nan")}, "floor .* is no number"),
        (PLAIN | {"path": "/etc"}, "unknown key 'path'"),
        (PLAIN | {"order": 16}, "no number from 0 to 15"),
        (PLAIN | {"order": "0"}, "no number from 0 to 15"),
        (PLAIN | {"bitmap": 7}, "not in Base64"),
        (PLAIN | {"bitmap": "日本"}, "not in Base64"),
        (PLAIN | {"bitmap": "A" * (3 << 20)}, "has over 1,048,576 bytes"),
        (PLAIN | {"bitmap": "AAAA"}, "damaged, or does not have 2 bytes"),
        (PLAIN | {"bitmap": deflated(b"\xff")}, "does not have 2 bytes"),
        (PLAIN | {"bitmap": deflated(bytes(1 << 24))}, "does not have 2 bytes"),
        (PLAIN | {"bitmap": deflated(b"\xff\xff")}, "differs from the number of points that the bitmap marks"),
        (PLAIN, "its array has none"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_configuration_is_refused_with_the_reason(tmp_path, configuration, complaint):
    with pytest.raises(gpudecode.GpudecodeError, match=complaint):
        array_of(tmp_path, chunk_of(MASKED, indicator=254), configuration)[...]


SOUND = chunk_of(m.counting())
SECTION_5 = SOUND[: int.from_bytes(SOUND[:4])]


@pytest.mark.parametrize(
    ("chunk", "complaint"),
    [
        (b"GRIB", "ends before its section 5"),
        (SOUND[:-1], "section 7 of the chunk claims 29 octets"),
        (SOUND + b"7777", "4 bytes behind section 7"),
        (m.product() + SOUND, "a section 4 where section 5 belongs"),
        (m.section(2, b"\x10") + SOUND, "order of the chunk's points is unknown"),
        (m.section(2) + SOUND, "order of the chunk's points is unknown"),
        (chunk_of(m.counting(), indicator=7), "no known bitmap indicator"),
        (SECTION_5 + m.section(6) + m.section(7, bytes(24)), "no known bitmap indicator"),
        (SECTION_5 + m.section(6, b"\0\xff") + m.section(7, bytes(24)), "has 8 bits for 12 points"),
        (SECTION_5 + m.section(6, b"\xff") + m.section(7, bytes(23)), "do not fit 23 octets"),
        (chunk_of(m.counting(size=13)), "13 values are packed for a grid of 12 points"),
        (m.patched(SOUND, 10, b"\x63"), "packing 5.99"),
        (m.patched(chunk_of(packer.jma(list(range(12)))), 45, b"\x0b"), "lengths of the groups do not add up"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_chunk_is_refused_with_the_reason(tmp_path, chunk, complaint):
    with pytest.raises(gpudecode.GpudecodeError, match=complaint):
        array_of(tmp_path, chunk)[...]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"shape": (2, 2, 3)}, "is one field"),
        ({"shape": (1 << 15, 1 << 15)}, "up to"),
        ({"dtype": "float64"}, "float32"),
    ],
)
def test_an_array_whose_chunk_is_no_field_of_float32_is_refused(tmp_path, options, complaint):
    array = array_of(tmp_path, SOUND, **options)
    with pytest.raises(gpudecode.GpudecodeError, match=complaint):
        array[(0,) * array.ndim]


@settings(max_examples=300)
@given(st.sampled_from(m.every_packing()[1]), st.lists(st.tuples(st.integers(0, 90), st.integers(0, 255)), max_size=4))
def test_a_mutated_chunk_gives_a_whole_field_or_our_error(case, changes):
    chunk = bytearray(chunk_of(case))
    for place, octet in changes:
        chunk[place % len(chunk)] = octet
    try:
        with np.errstate(all="ignore"):
            assert decode_chunk(bytes(chunk), Configuration(), (3, 4)).shape == (3, 4)
    except PackedError:
        assert changes


def test_plain_xarray_finds_the_codec_without_importing_gpudecode(tmp_path):
    gpudecode.run(m.write(tmp_path, m.message()), tmp_path / "out.zarr", compression="grib")
    program = (
        "import xarray; print(xarray.open_zarr('out.zarr', group='surface', chunks=None).temperature.sum().item())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True) == "66.0\n"


def test_to_write_with_the_codec_is_refused_with_the_way_out(tmp_path):
    gpudecode.run(m.write(tmp_path, m.message()), tmp_path / "out.zarr", compression="grib")
    dataset = xr.open_zarr(tmp_path / "out.zarr", group="surface", chunks=None)[["temperature"]].reset_coords(drop=True)
    dataset.drop_encoding().to_zarr(tmp_path / "plain.zarr", consolidated=False)
    assert xr.open_zarr(tmp_path / "plain.zarr", consolidated=False).temperature.sum() == 66
    with pytest.raises(gpudecode.UsageError, match="call drop_encoding"):
        dataset.drop_vars(list(dataset.coords)).to_zarr(tmp_path / "copy.zarr", consolidated=False)
