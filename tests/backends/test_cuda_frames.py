"""The Blosc frames that the device makes, as two other builds of Blosc read them."""

import imagecodecs
import numcodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpudecode.backends.cuda.backend import Chunk
from gpudecode.backends.cuda.frames import BLOCK_VALUES, Compression, Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.protocol import FieldSum
from gpudecode.model import codec
from tests.backends.cases import DAMAGED, decode
from tests.emulator import on_emulator_and_device
from tests.support import packer
from tests.support.corpus import MEPS, corpus_file
from tests.support.packed import packed_fields

backend = on_emulator_and_device()


def frames_of(backend, values, rows, cut):
    on_device = backend.upload(values)
    with backend.on_callers_stream():
        compression = Compression(backend.device, on_device, rows, cut)
        compression.queue()
    with backend.on_callers_stream():
        frames = compression.queue_download()
    return list(map(bytes, frames))


def read(frame):
    content = numcodecs.blosc.decompress(frame)
    assert imagecodecs.blosc_decode(frame) == content
    return content


def compressed_size(backend, shuffled):
    """Compress the one block whose bytes are these once they are shuffled, and check that it reads back."""
    values = np.frombuffer(shuffled, np.uint8).reshape(4, -1).T.copy().view(np.float32).reshape(1, -1)
    (frame,) = frames_of(backend, values, [0], Cut(1, values.shape[1:], values.shape[1:]))
    assert read(frame) == values.tobytes()
    return len(frame)


def noise(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


@pytest.mark.parametrize(
    "count", [1, 2, 3, 4, 5, 8, 33, BLOCK_VALUES - 1, BLOCK_VALUES, BLOCK_VALUES + 1, 2 * BLOCK_VALUES + 3]
)
@pytest.mark.parametrize("kind", ["noise", "constant", "smooth"])
def test_a_frame_may_have_any_size(backend, count, kind):
    values = {
        "noise": np.frombuffer(noise(4 * count), np.float32),
        "constant": np.zeros(count, np.float32),
        "smooth": 280 + np.round(64 * np.sin(np.arange(count, dtype=np.float32) / 90)) / 64,
    }[kind]
    (frame,) = frames_of(backend, values[None], [0], Cut(1, (count,), (count,)))
    assert read(frame) == values.tobytes()
    assert len(frame) <= values.nbytes + 16 + 8 * -(-count // BLOCK_VALUES)
    if kind != "noise" and count > 1000:
        assert len(frame) < values.nbytes / 3


@pytest.mark.parametrize("length", [*range(12, 22), *range(267, 277), *range(522, 532)])
def test_literals_and_matches_may_end_where_their_lengths_take_another_byte(backend, length):
    data = noise(length) + bytes(length) + noise(length, 1) + b"\7" * 600
    assert compressed_size(backend, data[: len(data) // 4 * 4]) < 2 * length + 60


def test_repeats_are_found_at_a_distance(backend):
    assert compressed_size(backend, noise(500) * 64) < 800
    assert compressed_size(backend, noise(100) + bytes(32_568) + noise(100)) < 320


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.binary(min_size=1, max_size=40), st.sampled_from([1, 1, 2, 3, 5, 40])), min_size=1))
def test_any_bytes_read_back(backend, parts):
    data = b"".join(part * repeats for part, repeats in parts * 2)
    compressed_size(backend, (data * 4)[: min(len(data) + 3, 4 * BLOCK_VALUES) // 4 * 4])


def test_the_same_values_always_give_the_same_bytes(backend):
    values = np.random.default_rng(0).integers(0, 3, (1, 9000)).astype(np.float32)
    assert len({frames_of(backend, values, [0], Cut(1, (9000,), (9000,)))[0] for _ in range(4)}) == 1


@pytest.mark.parametrize(("grid", "tile"), [((7, 10), (7, 10)), ((7, 10), (3, 4)), ((7, 10), (8, 1)), ((70,), (32,))])
def test_chunks_are_cut_into_tiles_and_padded_with_nan(backend, grid, tile):
    values = np.arange(3 * 70, dtype=np.float32).reshape(3, 70)
    rows = [2, None, 0, 1]
    padded = np.full((4, *(-(-size // step) * step for size, step in zip(grid, tile, strict=True))), np.nan, "f4")
    padded[([0, 2, 3], *map(slice, grid))] = values[[2, 0, 1]].reshape(3, *grid)
    expected = [
        chunk[(slice(None), *window)].tobytes()
        for chunk in (padded[:2], padded[2:])
        for _, window in codec.windows(grid, tile)
    ]
    assert list(map(read, frames_of(backend, values, rows, Cut(2, grid, tile)))) == expected


def test_more_frames_than_a_block_has_threads_are_placed_right(backend):
    values = np.random.default_rng(0).integers(0, 2, (1, 600 * 9)).astype(np.float32)
    assert b"".join(map(read, frames_of(backend, values, [0], Cut(1, (600 * 9,), (9,))))) == values.tobytes()


def test_only_the_chunk_with_a_damaged_field_is_left_out(backend):
    cases = [packer.jma(list(range(start, start + 200))) for start in (0, 50)]
    first, second, damaged = (
        Quantity([FieldSum([field])]) for field in (cases[0].packed, cases[1].packed, DAMAGED["simple cut"][0])
    )
    chunks = [Chunk([first], [0, None]), Chunk([first, damaged], [0, 1]), Chunk([first, second], [1, 0])]
    results = backend.compress(chunks, Points(200), Cut(2, (200,), (200,)))
    assert results[1] is None
    assert read(results[0][0]) == np.array([cases[0].expected, [np.nan] * 200], "f4").tobytes()
    assert read(results[2][0]) == np.array([cases[1].expected, cases[0].expected], "f4").tobytes()


def test_real_fields_take_hardly_more_room_than_from_the_cpu(backend):
    points, fields = zip(*list(packed_fields(corpus_file(MEPS).read_bytes()))[::4], strict=True)
    values, _ = decode(backend, fields, points[0])
    (frame,) = frames_of(backend, values, range(len(fields)), Cut(len(fields), points[:1], points[:1]))
    assert read(frame) == values.tobytes()
    assert len(frame) <= 1.15 * len(codec.encode(values, "fast"))
