"""--init-time latest: lets only the newest run of each model through a scan."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import datetime

from gpudecode.model.layout import Group, from_seconds
from gpudecode.request.conversion import Conversion
from gpudecode.sources.run_choice import Feed, feed_of, newest_runs
from gpudecode.sources.scan import ScannedFile
from gpudecode.sources.table import Fields, FieldTable

_Runs = dict[Feed, datetime]


class NewestRuns:
    """An output that is added to takes the newest run at each update, and the late files of the runs that it has."""

    def __init__(self, conversion: Conversion, groups: Sequence[Group], stored_runs: dict[str, set[int]]) -> None:
        self._conversion = conversion
        self._stored: dict[Feed, set[datetime]] = defaultdict(set)
        for group in groups:
            for origin in group.origins:
                self._stored[origin.model, origin.is_test].update(map(from_seconds, stored_runs.get(group.name, ())))
        self._newest: _Runs = {feed: max(runs) for feed, runs in self._stored.items() if runs}
        self._feeds: dict[Hashable, list[Feed]] = {}  # by the signature of a table

    def among(self, files: Iterable[ScannedFile]) -> Iterator[ScannedFile]:
        """Every file, without the fields of other runs. A file is held back while its run is the newest so far."""
        held: list[tuple[ScannedFile, _Runs]] = []
        for file in files:
            runs = self._newest_in(file.fields)
            newer = {feed: run for feed, run in runs.items() if feed not in self._newest or run > self._newest[feed]}
            self._newest |= newer
            if not runs:  # the other options leave nothing of it, and an error may have to say what it has
                yield file
                continue
            held.append((file, runs))
            if newer or not self._takes_any(runs):
                yield from (each._replace(fields=[]) for each, own in held if not self._takes_any(own))
                held = [(each, own) for each, own in held if self._takes_any(own)]
        for file, runs in held:
            if isinstance(file.fields, FieldTable) and file.fields.signature and all(map(self._takes, runs.items())):
                yield file
            else:
                taken = [field for field in file.fields if self._takes((feed_of(field), field.init_time))]
                yield file._replace(fields=taken)

    def _takes_any(self, runs: _Runs) -> bool:
        return any(map(self._takes, runs.items()))

    def _takes(self, run: tuple[Feed, datetime]) -> bool:
        feed, init_time = run
        return init_time == self._newest.get(feed, init_time) or init_time in self._stored[feed]

    def _newest_in(self, fields: Fields) -> _Runs:
        if not (isinstance(fields, FieldTable) and fields.signature):
            return newest_runs(filter(self._conversion.uses, fields))
        if fields.signature not in self._feeds:
            self._feeds[fields.signature] = list(newest_runs(filter(self._conversion.uses, fields)))
        return dict.fromkeys(self._feeds[fields.signature], fields.init_time)
