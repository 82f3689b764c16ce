"""Which run is the newest, and which are too old for --keep."""

import time
from collections.abc import Iterable

from gpudecode.ledger.index import Index
from gpudecode.model.layout import Origin

_CLOCK_ERROR = 86400  # seconds by which a sound run may seem to lie in the future


def stored_runs(index: Index) -> list[tuple[Origin, int]]:
    """The initial time of each run that has fields, with the origin of its group."""
    return [(group.origins[0], run) for group in index.groups for run in index.runs.get(group.name, ())]


def newest_run(runs: Iterable[tuple[Origin, int]]) -> int | None:
    """The newest of some runs.

    A test product or a run in the future counts only if there is no other. One wrong date must neither expire a
    whole archive nor hide a dead feed.
    """
    latest_possible = time.time() + _CLOCK_ERROR
    ranked = ((not origin.is_test, run <= latest_possible, run) for origin, run in runs)
    best = max(ranked, default=None)
    return None if best is None else best[-1]


def expired_runs(index: Index, arriving: list[tuple[Origin, int]], keep: int | None) -> set[int]:
    """The runs, stored or arriving, that are older than the newest by more than `keep` seconds."""
    if keep is None:
        return set()
    stored = stored_runs(index)
    # A dropped run may arrive only to be kept out again, so it counts as the newest only once it is stored.
    newest = newest_run([*stored, *((origin, run) for origin, run in arriving if run not in index.dropped_runs)])
    runs = [*stored, *arriving]
    return {run for _, run in runs if newest is not None and run < newest - keep}
