"""Which run is the newest, which are too old for --keep, and which files must not bring a dropped run back."""

import time
from collections import defaultdict
from collections.abc import Iterable

from gpudecode.grib.field import Source
from gpudecode.ledger.block import FileIdentity, without_secrets
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import Manifest
from gpudecode.model.layout import BlockKey, Origin
from gpudecode.phrases import brief_list

_CLOCK_ERROR = 86400  # seconds by which a sound run may seem to lie in the future


def stored_runs(manifest: Manifest) -> list[tuple[Origin, int]]:
    """The initial time of each run that has fields, with the origin of its group."""
    return [(group.origins[0], run) for group in manifest.groups for run in manifest.runs.get(group.name, ())]


def newest_run(runs: Iterable[tuple[Origin, int]]) -> int | None:
    """The newest of some runs.

    A test product or a run in the future counts only if there is no other run. One wrong date must neither expire a
    whole archive nor hide a dead feed.
    """
    latest_possible = time.time() + _CLOCK_ERROR
    ranked = ((not origin.is_test, run <= latest_possible, run) for origin, run in runs)
    best = max(ranked, default=None)
    return None if best is None else best[-1]


class Retention:
    """Says which of the fields that a scan finds are to be left out of a stored output."""

    def __init__(self, ledger: Ledger, keep: int | None) -> None:
        self._ledger = ledger
        self._keep = keep  # seconds
        self._dropped: dict[BlockKey, set[FileIdentity]] = {}
        self._kept_out: set[str] = set()

    def keeps_out(self, origin: Origin, file: Source, run: int) -> bool:
        """Whether this run was dropped from this exact version of the file."""
        manifest = self._ledger.manifest
        if run not in manifest.dropped_runs:
            return False
        groups = [group for group in manifest.groups if group.origins[0].kind == origin.kind]
        for key in (key for group in groups for key in group.blocks_of({run})):
            if key not in self._dropped:
                self._dropped[key] = self._ledger.read_block(key, without_secrets).dropped
            if FileIdentity.of(run, file) in self._dropped[key]:
                self._kept_out.add(file.url)
                return True
        return False

    def expired_runs(self, arriving: Iterable[tuple[Origin, int]]) -> set[int]:
        """The runs, stored or arriving, that are older than the newest by more than --keep.

        Each model is measured from its own newest run, so that a stray file of another model cannot expire its runs.
        A run is dropped from all groups at once, so it stays until it has expired in all of its models.
        """
        if self._keep is None:
            return set()
        manifest = self._ledger.manifest
        runs = [*stored_runs(manifest), *arriving]
        joined_to = {origin.model: group.origins[0].model for group in manifest.groups for origin in group.origins}
        runs_by_model = defaultdict(list)
        for origin, run in runs:
            runs_by_model[joined_to.get(origin.model, origin.model)].append((origin, run))

        expired = {run for _, run in runs}
        for of_model in runs_by_model.values():
            newest = newest_run(of_model)
            assert newest is not None
            expired -= {run for _, run in of_model if run >= newest - self._keep}
        return expired

    def notices(self) -> list[str]:
        if not self._kept_out:
            return []
        files = brief_list(sorted(self._kept_out), 5)
        return [f"{files}: left out of a run that was dropped; to convert a file again, touch it"]
