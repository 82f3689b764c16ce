"""Which shard of a group stores a cell, and which arrays belong to a shard."""

from gpudecode.model.cell import CellKey
from gpudecode.model.layout import Array, Group
from gpudecode.model.task import Shard, ShardKey
from gpudecode.sinks.protocol import Sink


class Sharding:
    """The shards of one group, as its sink has chosen them."""

    def __init__(self, group: Group, sink: Sink) -> None:
        self._group = group
        arrays = group.arrays_by_series()
        self._owners = {kind: sink.owner_of(found) for kind, found in arrays.items()}
        self._shapes = {kind: group.shard_of(found[0]) for kind, found in arrays.items()}
        self._packed = {kind for kind, found in arrays.items() if sink.is_packed(group, found[0])}

    def is_packed(self, cell: CellKey) -> bool:
        return (cell.series, cell.is_statistic) in self._packed

    def key_of(self, cell: CellKey) -> ShardKey:
        kind = cell.series, cell.is_statistic
        return ShardKey(self._group.name, self._owners[kind], cell.slot.divided_by(self._shapes[kind]))

    def owner_of(self, array: Array) -> str:
        return self._owners[array.series, array.is_statistic]

    def shard(self, key: ShardKey) -> Shard:
        arrays = self._group.arrays.values()
        owned = [array for array in arrays if self.owner_of(array) == key.owner]
        return Shard(key, self._group, owned)
