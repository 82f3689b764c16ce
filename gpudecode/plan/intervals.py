"""Knows which run has which interval, so that a series can take intervals whose length depends on the run."""

from collections.abc import Callable, Iterator
from datetime import timedelta

from gpudecode.ledger.block import Block
from gpudecode.model.layout import BlockKey, Group, Series, seconds
from gpudecode.plan.survey import RunSets, Steps

ReadBlock = Callable[[BlockKey], Block]

_Delivered = set[tuple[str, bool, int, int, int]]  # the key, whether it has members, the run, the end and the length


class RunIntervals:
    """The intervals of one group's runs: those that arrive, and those that were delivered before.

    The latter are read from the ledger, and only when two lengths meet at one lead time.
    """

    def __init__(self, group: Group, run_sets: RunSets, read_block: ReadBlock | None) -> None:
        self._group = group
        self._run_sets = run_sets
        self._read_block = read_block
        self._delivered: dict[BlockKey, _Delivered] = {}

    def runs_in(self, bits: int) -> Iterator[int]:
        return self._run_sets.runs_in(bits)

    def is_taken(self, series: Series, run: int, end: int, arriving: Steps) -> bool:
        """Whether a run has a field for the slot of a series that ends there."""
        length = series.window_at(run, end)
        if length is None:
            return False
        step = (timedelta(seconds=end), timedelta(seconds=length))
        if arriving.get(step, 0) & self._run_sets.of(run):
            return True
        wanted = (series.key, series.has_members, run, end, length)
        return any(wanted in self._delivered_to(key) for key in self._group.blocks_of({run}))

    def _delivered_to(self, key: BlockKey) -> _Delivered:
        if key not in self._delivered:
            fields = self._read_block(key).fields if self._read_block else ()
            self._delivered = {
                key: {
                    (
                        field.product.variable.key,
                        field.member is not None,
                        seconds(field.init_time),
                        seconds(field.lead_time),
                        seconds(field.window),
                    )
                    for field in fields
                    if field.window is not None
                }
            }
        return self._delivered[key]
