"""Readers that are at work during an append."""

import random
import re
import shutil
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import gpudecode
from gpudecode.grib.field import Span
from gpudecode.model.checksum import with_crc
from gpudecode.sinks.zarr_space import FreeSpace
from tests.support.forecasts import data_objects, deliver

SHAPE = (64, 64)  # a field is then a chunk


class Overtaken(zarr.storage.WrapperStore):
    """Gives the index of each shard from an earlier copy of the store, and the chunks from the present one."""

    def __init__(self, store, earlier):
        super().__init__(store)
        self.earlier = earlier

    async def get(self, key, prototype, byte_range=None):
        is_chunk = isinstance(byte_range, zarr.abc.store.RangeByteRequest)
        self.chunks_read = getattr(self, "chunks_read", 0) + is_chunk
        return await (self._store if is_chunk else self.earlier).get(key, prototype, byte_range)

    def get_ranges(self, *arguments, **options):
        """Newer releases of zarr read chunks by this, which a wrapper would pass on without calling `get`."""
        return zarr.abc.store.Store.get_ranges(self, *arguments, **options)


def read_overtaken(earlier, output, step):
    store = Overtaken(*(zarr.storage.LocalStore(path, read_only=True) for path in (output, earlier)))
    values = zarr.open_array(store, path="surface/wind_u", mode="r")[0, step].ravel()
    assert store.chunks_read == 1
    return values


@pytest.mark.parametrize("compression", ["fast", "none"])
def test_a_reader_with_an_earlier_index_gets_old_or_new_values_and_never_another_fields(inbox, tmp_path, compression):
    output, chance = tmp_path / "out.zarr", random.Random(0)
    versions, copies = {}, []  # each step's values so far; each copy of the store, with the steps that it has
    for turn, step in enumerate([5, 3, 4, 0, 3, 5, 1, *chance.choices(range(6), k=6)]):
        fields = deliver(inbox / str(step), steps=[step], variables=["wind_u"], shape=SHAPE, seed=turn)
        versions.setdefault(step, []).extend(fields.values())
        assert gpudecode.run(inbox, output, expect="0h..5h/1h", compression=compression).ok
        for age, (earlier, steps) in enumerate(reversed(copies[-3:])):
            for read in steps:
                try:
                    values = read_overtaken(earlier, output, read)
                except ValueError:
                    assert age > 0, "one append must not fail a reader"
                else:
                    assert any(np.array_equal(values, version) for version in versions[read])
        copies.append((shutil.copytree(output, tmp_path / str(turn)), list(versions)))
    (shard,) = data_objects(output)
    fresh = gpudecode.run(inbox, tmp_path / "fresh.zarr", compression=compression, chunks="lead_time=1")
    assert shard.stat().st_size < 2 * fresh.bytes_written  # unused room is used again


@given(
    st.lists(st.tuples(st.integers(0, 20), st.integers(1, 20)), max_size=8), st.lists(st.integers(1, 25), max_size=8)
)
def test_new_chunks_overlap_neither_old_ones_nor_each_other(gaps_and_lengths, new_lengths):
    chunks, end = [], 0
    for gap, length in gaps_and_lengths:
        chunks.append(Span(end + gap, length))
        end += gap + length
    space = FreeSpace(bytes(end), chunks)
    chunks += [Span(space.take(length), length) for length in new_lengths]
    places = [place for offset, length in chunks for place in range(offset, offset + length)]
    assert len(set(places)) == len(places)
    assert space.end == max(places, default=-1) + 1


@pytest.mark.parametrize("chunk_behind", [False, True])
def test_the_room_of_an_earlier_chunk_is_not_given_to_another_of_just_its_length(chunk_behind):
    earlier = with_crc(b"another field")
    chunks = [Span(len(earlier) + 5, 1)] if chunk_behind else []
    assert FreeSpace(earlier + bytes(6), chunks).take(len(earlier)) == 1
    assert FreeSpace(earlier + bytes(6), chunks).take(len(earlier) - 1) == 0


@pytest.mark.parametrize("rewritten", [0, 1])
def test_the_documented_queries_work_while_a_variable_is_being_added(
    inbox, tmp_path, small_objects, monkeypatch, rewritten
):
    output = tmp_path / "leps.parquet"
    for run in (0, 1):
        deliver(inbox / str(run), run=run, variables=["wind_u"])
    gpudecode.run(inbox, output)
    waiting = data_objects(output)[1 - rewritten]
    before = waiting.read_bytes()
    deliver(inbox / "more", run=rewritten, variables=["temperature"])
    gpudecode.run(inbox, output)
    waiting.write_bytes(before)

    page = (Path(__file__).parents[2] / "docs/readers.md").read_text()
    (queries,) = re.findall(r"```python\n(import duckdb.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(queries, names := {})
    tables = [
        value for value in names.values() if isinstance(value, pd.DataFrame | pl.DataFrame | duckdb.DuckDBPyRelation)
    ]
    assert [len(table) for table in tables] == [24] * 3
    assert all("wind_u" in table.columns for table in tables)
