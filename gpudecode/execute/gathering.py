"""Gathers the fields of a block, which are all computed already, into the chunks that its tasks would have made."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.execute.runtime import Runtime
from gpudecode.model.layout import VALUE_BYTES, Group, Slot
from gpudecode.model.task import Shard, ShardKey
from gpudecode.products.extraction import Extraction
from gpudecode.sinks.protocol import Sink
from gpudecode.sinks.sharding import Sharding
from gpudecode.statistics import Values

_COPIES_OF_A_CHUNK = 3  # its values, an encoder's rearrangement of them, and the encoded form


class Gathered(NamedTuple):
    """Where some of the fields lie in one chunk."""

    shard: Shard
    position: Slot
    fields: NDArray[np.intp]  # their numbers
    arrays: NDArray[np.intp]  # of each, counted within the shard
    slots: NDArray[np.intp]  # of each, counted within the chunk

    def fill(self, values: Values, out: Values) -> NDArray[np.bool_]:
        """Write the chunk into `out`, as (arrays, slots, points). Returns which arrays and slots have a field."""
        out[:] = np.nan
        out[self.arrays, self.slots] = values[self.fields]
        is_filled = np.zeros(out.shape[:2], bool)
        is_filled[self.arrays, self.slots] = True
        return is_filled


def chunks_at_once(group: Group, extraction: Extraction, runtime: Runtime) -> int:
    """How many chunks may be filled and encoded at a time. It is 0 if not even one fits in memory."""
    arrays_an_owner = Counter(map(Sharding(group, runtime.conversion.sink).owner_of, group.arrays.values()))
    chunk_bytes = VALUE_BYTES * max(arrays_an_owner.values()) * group.chunk.slots * extraction.size
    return min(runtime.resources.buffer_memory // (_COPIES_OF_A_CHUNK * chunk_bytes), runtime.resources.threads)


def gather(group: Group, sink: Sink, labels: NDArray[np.int64]) -> Iterator[Gathered]:
    """The chunks, in the order of their shards and positions. `labels` has each field's array number and slot."""
    sharding = Sharding(group, sink)
    owners = list(map(sharding.owner_of, group.arrays.values()))
    names = sorted(set(owners))
    owner_ranks = np.array([names.index(owner) for owner in owners])
    numbers_in_shard = np.array([owners[:number].count(owner) for number, owner in enumerate(owners)])

    # An array without members has all its fields at member 0, so the group's shapes place those too.
    array_numbers, slots = labels[:, 0], labels[:, 1:]
    shard_positions, chunk_positions = slots // group.shard, slots // group.chunk
    for fields in _equal_rows(np.column_stack([shard_positions, owner_ranks[array_numbers], chunk_positions])):
        first = fields[0]
        key = ShardKey(group.name, owners[array_numbers[first]], Slot(*shard_positions[first].tolist()))
        shard = sharding.shard(key)
        position = Slot(*chunk_positions[first].tolist())
        within = np.ravel_multi_index(tuple((slots[fields] % shard.chunk_shape).T), shard.chunk_shape)
        yield Gathered(shard, position, fields, numbers_in_shard[array_numbers[fields]], within)


def _equal_rows(keys: NDArray[np.int64]) -> Sequence[NDArray[np.intp]]:
    """The numbers of the rows that are equal, for each distinct row in ascending order."""
    if not len(keys):
        return []
    order = np.lexsort(keys.T[::-1])
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)
