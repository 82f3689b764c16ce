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
    owner_of = runtime.conversion.sink.owner_of
    arrays_an_owner = Counter(owner_of(arrays) for arrays in group.arrays_by_series().values() for _ in arrays)
    chunk_bytes = VALUE_BYTES * max(arrays_an_owner.values()) * group.chunk.slots * extraction.size
    return min(runtime.resources.buffer_memory // (_COPIES_OF_A_CHUNK * chunk_bytes), runtime.resources.threads)


def gather(group: Group, sink: Sink, labels: NDArray[np.int64]) -> Iterator[Gathered]:
    """The chunks, in the order of their shards and positions. `labels` has each field's array number and slot."""
    owners = {kind: sink.owner_of(found) for kind, found in group.arrays_by_series().items()}
    arrays = list(group.arrays.values())
    owner_of = [owners[array.series, array.is_statistic] for array in arrays]
    names = sorted(set(owner_of))
    owned = {name: [array for array, owner in zip(arrays, owner_of, strict=True) if owner == name] for name in names}
    ranks = np.array([names.index(owner) for owner in owner_of])
    numbers = np.array([owner_of[:number].count(owner) for number, owner in enumerate(owner_of)])

    # An array without members has all its fields at member 0, so the group's shapes place those too.
    array_numbers, slots = labels[:, 0], labels[:, 1:]
    keys = np.column_stack([slots // group.shard, ranks[array_numbers], slots // group.chunk])
    for fields in _equal_rows(keys):
        key = keys[fields[0]].tolist()
        owner = names[key[4]]
        shard = Shard(ShardKey(group.name, owner, Slot(*key[:4])), group, owned[owner])
        within = np.ravel_multi_index(tuple((slots[fields] % shard.chunk_shape).T), shard.chunk_shape)
        yield Gathered(shard, Slot(*key[5:]), fields, numbers[array_numbers[fields]], within)


def _equal_rows(keys: NDArray[np.int64]) -> Sequence[NDArray[np.intp]]:
    """The numbers of the rows that are equal, for each distinct row in ascending order."""
    if not len(keys):
        return []
    order = np.lexsort(keys.T[::-1])
    return np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)
