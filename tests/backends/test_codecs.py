"""JPEG 2000, PNG and CCSDS in whole files, written by ecCodes where it can and by hand where it cannot."""

import struct
import zlib

import eccodes
import imagecodecs
import numpy as np
import pytest

import gpudecode
from gpudecode.backends.long_png import decode_long_png
from gpudecode.backends.protocol import Packed
from gpudecode.grib.packing import CCSDS, JPEG2000, PNG, Packing
from tests.emulator import emulated_cupy
from tests.support import messages as m
from tests.support import packer, reference

ROWS, COLUMNS = 17, 13
SIZE = ROWS * COLUMNS
GRID = m.latlon(ROWS, COLUMNS, (40, 130), (24, 142))
SIGNED, THREE_BYTES, MSB, PREPROCESS, RESTRICTED = 1, 2, 4, 8, 16


def integers(bits, size=SIZE):
    values = np.random.default_rng(bits).integers(0, 1 << bits, size)
    values[:2], values[20:120] = (0, (1 << bits) - 1), values[19]
    return values


def png(values, bits, width=COLUMNS):
    depth, colour = {24: (8, 2), 32: (8, 6)}.get(bits, (bits, 0))
    rows = [b"\0" + packer.octets(packer.bit_string(row, bits)) for row in values.reshape(-1, width).tolist()]
    chunks = [
        b"IHDR" + struct.pack(">IIBB3x", width, len(rows), depth, colour),
        b"IDAT" + zlib.compress(b"".join(rows)),
    ]
    return framed_png(chunks)


def framed_png(chunks):
    framed = (m.number(len(chunk) - 4, 4) + chunk + m.number(zlib.crc32(chunk), 4) for chunk in [*chunks, b"IEND"])
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def jpeg2000(values, bits):
    image = values.astype(np.uint8 if bits <= 8 else np.uint16).reshape(-1, COLUMNS)
    return bytes(imagecodecs.jpeg2k_encode(image, codecformat="j2k", reversible=True, bitspersample=bits))


def ccsds(values, bits, flags=MSB | PREPROCESS, block=32):
    raw = values.astype(">u1" if bits <= 8 else ">u2" if bits <= 16 else ">u4").tobytes()
    options = {"bitspersample": bits, "flags": flags, "blocksize": block, "rsi": 128}
    return bytes(imagecodecs.aec_encode(raw, out=8 * max(SIZE, values.size), **options))


def field(template, data, bits, size=SIZE, *, flags=MSB | PREPROCESS, block=32, step=0, bitmap=None):
    tail = {JPEG2000: b"\0\xff", CCSDS: bytes([flags, block, 0, 128])}.get(template, b"")
    case = packer.Case(Packed(Packing(template, size, bits=bits), data, bitmap), None)
    return m.field(m.product(time=step), case, tail=tail)


def decoded(folder, *fields, **options):
    catalog = gpudecode.scan(m.write(folder, m.message(*fields, grid=GRID)))
    return gpudecode.decode(catalog, dtype="float64", **options).reshape(len(fields), SIZE)


ENCODERS = pytest.mark.parametrize(("template", "encode"), [(JPEG2000, jpeg2000), (PNG, png), (CCSDS, ccsds)])


@pytest.mark.parametrize(
    ("packing", "widths", "with_bitmap"),
    [
        ("grid_ccsds", range(1, 33), False),
        ("grid_ccsds", range(1, 33), True),
        ("grid_jpeg", range(1, 25), False),
        ("grid_jpeg", range(1, 25), True),
        ("grid_png", (1, 7, 8, 12, 16, 20, 24, 32), False),
    ],
)
def test_every_width_that_eccodes_writes_is_read_as_eccodes_reads_it(tmp_path, packing, widths, with_bitmap):
    data = b""
    widths = [bits for bits in widths if bits < 8 * struct.calcsize("l")]  # on Windows, ecCodes cannot write 32
    for bits in widths:
        handle = eccodes.codes_new_from_message(m.message(m.field(case=m.counting(0, SIZE)), grid=GRID))
        values = integers(bits) / 4 - 3
        if with_bitmap:
            eccodes.codes_set(handle, "bitmapPresent", 1)
            values[5::3] = eccodes.codes_get(handle, "missingValue", float)
        try:
            eccodes.codes_set(handle, "packingType", packing)
        except eccodes.FunctionalityNotEnabledError:
            pytest.skip(f"this ecCodes was built without {packing}")
        eccodes.codes_set(handle, "bitsPerValue", bits)
        eccodes.codes_set_values(handle, values)
        data += eccodes.codes_get_message(handle)
        eccodes.codes_release(handle)
    path = m.write(tmp_path, data)
    catalog, expected = gpudecode.scan(path), [item.values for item in reference.read_expected(path)]
    assert {item.packing.template for item in catalog} <= {JPEG2000, PNG, CCSDS}
    assert [item.packing.bits for item in catalog] == list(widths)
    for backend in ("numpy", "cpu"):
        np.testing.assert_array_equal(gpudecode.decode(catalog, backend, dtype="float64"), expected)


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16, 24, 32])
def test_png_of_every_depth_is_exact(tmp_path, bits):
    np.testing.assert_array_equal(decoded(tmp_path, field(PNG, png(integers(bits), bits), bits))[0], integers(bits))


LONG = 1_000_001
PIXELS = [(1, 0), (2, 0), (4, 0), (8, 0), (16, 0), (8, 4), (8, 2), (8, 6), (16, 4)]  # depth and colour type
CHANNELS = {0: 1, 4: 2, 2: 3, 6: 4}
ADAM7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)]


def png_of_lines(lines, width, height, depth=8, colour=0, interlaced=False):
    stream = zlib.compress(lines, 1)
    header = b"IHDR" + struct.pack(">IIBB2xB", width, height, depth, colour, interlaced)
    return framed_png([header, b"tEXtkey\0text", b"IDAT" + stream[:9], b"IDAT" + stream[9:]])


def decoded_line(folder, template, data, bits):
    grid = m.latlon(1, LONG, (0, 0), (0, 100))
    catalog = gpudecode.scan(m.write(folder, m.message(field(template, data, bits, LONG), grid=grid)))
    return gpudecode.decode(catalog, dtype="float64").ravel()


@pytest.mark.parametrize("height", [1, LONG])
@pytest.mark.parametrize(("depth", "colour"), PIXELS)
def test_a_png_longer_than_libpng_allows_is_exact(tmp_path, depth, colour, height):
    bits = depth * CHANNELS[colour]
    values = integers(bits, LONG)
    pixels = np.unpackbits(values.astype(">u4").view(np.uint8)).reshape(LONG, 32)[:, -bits:]
    lines = np.pad(np.packbits(pixels.reshape(height, -1), axis=1), [(0, 0), (1, 0)])
    data = png_of_lines(lines.tobytes(), LONG // height, height, depth, colour)
    np.testing.assert_array_equal(decoded_line(tmp_path, PNG, data, bits), values)


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize("shape", [(37, 21), (1, 21), (21, 1)])
@pytest.mark.parametrize(("depth", "colour"), PIXELS)
def test_the_decoder_of_long_pngs_undoes_every_filter_as_libpng_does(depth, colour, shape, interlaced):
    random = np.random.default_rng(0)
    bits = depth * CHANNELS[colour]
    lines = b""
    for top, left, row_step, column_step in ADAM7 if interlaced else [(0, 0, 1, 1)]:
        for row in np.zeros(shape)[top::row_step, left::column_step]:
            if row.size:
                lines += bytes([random.integers(5)]) + random.bytes((row.size * bits + 7) // 8)
    data = png_of_lines(lines, *shape[::-1], depth, colour, interlaced)
    expected = imagecodecs.png_decode(data)
    assert decode_long_png(data, bits).tobytes() == expected.astype(f">u{expected.itemsize}").tobytes()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-30],
        lambda data: m.patched(data, 1, b"X"),
        lambda data: m.patched(data, len(data) - 16, bytes(4)),
        lambda _: png_of_lines(bytes(LONG), LONG, 1),
        lambda _: png_of_lines(bytes(LONG + 2), LONG, 1),
        lambda _: png_of_lines(b"\7" + bytes(LONG), LONG, 1),
        lambda _: png_of_lines(bytes(1 + (3 * LONG + 1) // 2), LONG, 1, depth=12),
        lambda _: png_of_lines(bytes(1 + LONG), LONG, 1, depth=4, colour=4),
        lambda data: framed_png([data[12:29], b"IDATno stream"]),
        lambda data: framed_png([data[12:29], b"IDAT" + zlib.compress(bytes(LONG + 1))[:-4]]),
    ],
    ids=["cut", "signature", "checksum", "too short", "too long", "filter", "depth", "alpha", "stream", "unfinished"],
)
def test_a_damaged_long_png_is_a_failure(tmp_path, damage):
    with pytest.raises(gpudecode.InputError, match="compressed data is damaged"):
        decoded_line(tmp_path, PNG, damage(png_of_lines(bytes(LONG + 1), LONG, 1)), 8)


@pytest.mark.parametrize("height", [1, LONG])
def test_jpeg_2000_may_be_as_long(tmp_path, height):
    values = np.arange(LONG) % 7
    data = imagecodecs.jpeg2k_encode(values.astype(np.uint8).reshape(height, -1), codecformat="j2k", reversible=True)
    np.testing.assert_array_equal(decoded_line(tmp_path, JPEG2000, bytes(data), 8), values)


def test_ccsds_may_be_as_long(tmp_path):
    values = integers(16, LONG)
    np.testing.assert_array_equal(decoded_line(tmp_path, CCSDS, ccsds(values, 16), 16), values)


def test_a_png_under_a_bitmap_is_one_row(tmp_path):
    values, bitmap = integers(16)[:8], b"\xf0\x0f" + bytes(26)
    (found,) = decoded(tmp_path, field(PNG, png(values, 16, width=8), 16, 8, bitmap=bitmap))
    np.testing.assert_array_equal(found, [*values[:4], *[np.nan] * 8, *values[4:], *[np.nan] * (SIZE - 16)])


@pytest.mark.parametrize(
    ("bits", "flags", "block"),
    [(12, 0, 8), (12, PREPROCESS, 16), (20, PREPROCESS, 64), (3, RESTRICTED | PREPROCESS, 32),
     (12, RESTRICTED | PREPROCESS, 32), (12, SIGNED | PREPROCESS, 32), (16, SIGNED | PREPROCESS, 32)],
)  # fmt: skip
def test_ccsds_follows_the_options_in_the_header(tmp_path, bits, flags, block):
    data = ccsds(integers(bits), bits, flags | MSB, block)
    # Byte order and three-byte samples describe the writer's memory, not the stream.
    fields = [field(CCSDS, data, bits, flags=flags | layout, block=block) for layout in (0, MSB | THREE_BYTES)]
    np.testing.assert_array_equal(decoded(tmp_path, *fields), [integers(bits)] * 2)


def test_the_provisional_numbers_of_jpeg_2000_and_png_are_read(tmp_path):
    fields = field(40000, jpeg2000(integers(8), 8), 8), field(40010, png(integers(8), 8), 8)
    np.testing.assert_array_equal(decoded(tmp_path, *fields), [integers(8)] * 2)


@pytest.mark.parametrize("template", [JPEG2000, PNG, CCSDS])
def test_a_constant_or_wholly_masked_field_needs_no_image(tmp_path, template):
    values = decoded(tmp_path, field(template, b"", 0), field(template, b"", 8, 0, bitmap=bytes(28)))
    np.testing.assert_array_equal(values, [[0] * SIZE, [np.nan] * SIZE])


@ENCODERS
@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.9])
def test_a_cut_stream_is_a_failure(tmp_path, template, encode, kept):
    data = encode(integers(16), 16)
    with pytest.raises(gpudecode.InputError, match="compressed data is damaged"):
        decoded(tmp_path, field(template, data[: int(kept * len(data))], 16))


@ENCODERS
def test_a_stream_of_too_few_values_is_a_failure(tmp_path, template, encode):
    with pytest.raises(gpudecode.InputError, match="stated number of values"):
        decoded(tmp_path, field(template, encode(integers(16)[: 10 * COLUMNS], 16), 16))


@pytest.mark.parametrize(("template", "encode", "offset"), [(JPEG2000, jpeg2000, 8), (PNG, png, 16)])
def test_a_huge_image_is_refused_before_it_is_decoded(tmp_path, monkeypatch, template, encode, offset):
    data = m.patched(encode(integers(8), 8), offset, m.number(10**6, 4) * 2)
    for decoder in ("jpeg2k_decode", "png_decode"):
        monkeypatch.setattr(imagecodecs, decoder, lambda data: pytest.fail("the image was decoded"))
    with pytest.raises(gpudecode.InputError):
        decoded(tmp_path, field(template, data, 8))


def mixed():
    values = integers(8)
    return [
        m.field(m.product(time=0), packer.simple(values.tolist(), 8)),
        field(PNG, png(values, 8), 8, step=1),
        field(CCSDS, ccsds(values, 8), 8, step=2),
        m.field(m.product(time=3), packer.jma(values.tolist())),
        m.field(m.product(time=4), packer.ieee(values.tolist(), 64)),
        field(JPEG2000, jpeg2000(values, 8), 8, step=5),
    ]


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_a_batch_may_mix_packings_and_names_just_the_damaged_field(tmp_path, backend):
    np.testing.assert_array_equal(decoded(tmp_path, *mixed(), backend=backend, threads=1), [integers(8)] * 6)
    with pytest.raises(gpudecode.InputError) as raised:
        decoded(tmp_path, *mixed(), field(PNG, b"no image", 8, step=6), *mixed(), backend=backend, threads=1)
    assert ["+ 6h" in failure.cause for failure in raised.value.failures] == [True]


def test_under_cuda_they_decode_on_the_host_and_the_report_says_so(tmp_path):
    with emulated_cupy():
        np.testing.assert_array_equal(decoded(tmp_path, *mixed(), device=True).get(), [integers(8)] * 6)
        report = gpudecode.run(tmp_path / "input.grib2", tmp_path / "out.zarr", backend="cuda")
    assert (report.fields_decoded, report.fields_decoded_on_host) == (6, 4)
    reference.assert_store_holds(tmp_path / "out.zarr", tmp_path / "input.grib2")
