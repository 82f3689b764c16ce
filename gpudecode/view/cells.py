"""The groups and cells that sources give under some options: for a stream, one file, a lazy dataset or a Loader."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from gpudecode.archive.intake import take_in
from gpudecode.archive.new_fields import Found, NewFields, as_delivery
from gpudecode.archive.scan import scan_new_files
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import InputError
from gpudecode.layout.advice.gaps import gaps_of
from gpudecode.layout.advice.idle_options import of_long_windows
from gpudecode.layout.cells import cells_of
from gpudecode.layout.columns import separate_units
from gpudecode.ledger.block import Block
from gpudecode.ledger.manifest import Manifest
from gpudecode.model.cell import Cell
from gpudecode.model.layout import Group
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.sources.listing import Sources, is_awaited
from gpudecode.storage.options import Options

if TYPE_CHECKING:
    from gpudecode.view.joining import Part
    from gpudecode.view.runs import Runs

BlockWithCells = tuple[Block, list[Cell]]


class FoundBlock(NamedTuple):
    """What a scan has found for one block."""

    group: Group
    number: int
    deliveries: list[Found]


class QuietObserver(Observer):
    """Logs nothing. The caller decides what to tell of the report."""

    def show(self, level: int, text: str) -> None:
        pass


class View:
    """Scans the sources when it is made. Raises InputError if no field is read.

    Each of its `parts` is one of its `groups`. Those that are not joined along valid time give cells block by block.

    latest            only the newest forecast of each valid time
    files             those of a service, which waits for uploads
    exclude           an output that lies among the sources
    names_as_inspect  the groups are numbered among all those of the sources, whatever the options leave out.
                      None does that only where a source is a packed store or an index, whose names are stored
    finds_gaps        the observer hears of absent members and inputs, which takes one more look at every field
    is_one_table      the arrays of all groups become the columns of one table
    joins_runs        whether a window may be summed over successive analyses
    """

    def __init__(
        self,
        sources: Sources,
        conversion: Conversion,
        storage: Options,
        observer: Observer,
        *,
        latest: bool = False,
        files: SourceFiles | None = None,
        exclude: str | None = None,
        names_as_inspect: bool | None = False,
        finds_gaps: bool = True,
        is_one_table: bool = False,
        joins_runs: bool = True,
    ) -> None:
        latest = latest or conversion.timing.joins_runs
        self._observer = observer
        self._finds_gaps = finds_gaps
        self.intake = take_in(sources, storage, exclude, conversion)
        self._files = files or SourceFiles(storage)
        self._files.note_listing(self.intake.listing.files)
        self._new_fields = NewFields()

        manifest = Manifest()
        as_inspect = bool(self.intake.groups) if names_as_inspect is None else names_as_inspect
        with observer.timing("scan"):
            scan_new_files(
                self.intake,
                self._files,
                manifest,
                self._new_fields,
                replace(conversion, group="") if conversion.timing.prefer else conversion,  # which names a joined group
                observer,
                names_as_inspect=as_inspect,
                prefers_operational=latest,
            )
        failures = self.intake.listing.unmatched + manifest.failures
        if not manifest.groups:
            raise InputError(*failures)
        for failure in failures:
            if not (self._files.are_watched and is_awaited(failure)):
                observer.fail(failure)

        self.periods = conversion.timing.periods(conversion.timezone)
        self.conversion = conversion
        self.parts: list[Part] = list(manifest.groups)
        has_analyses = any(len(group.lead_time) == 1 for group in manifest.groups)
        if latest or self.periods or (joins_runs and has_analyses and conversion.derivation.accumulate):
            from gpudecode.view.joining import Joiner  # which a small job would take long to import

            joiner = Joiner(conversion, self.periods, self.runs_of, observer, finds_gaps=finds_gaps)
            self.parts = joiner.parts_of(manifest.groups, latest=latest)
            self.conversion = joiner.conversion
        else:
            for notice in of_long_windows(manifest.groups):
                observer.notice(notice)
        self.groups = [part if isinstance(part, Group) else part.group for part in self.parts]
        self.groups_by_run: list[Group] = manifest.groups
        for notice in separate_units(self.groups) if is_one_table else ():
            observer.notice(notice)

    def runs_of(self, group: Group) -> "Runs":
        """The cells of a group by run and step. They are gone once its `blocks` have been taken."""
        from gpudecode.view.runs import Runs

        return Runs(group, self._new_fields, self._files.resolve)

    def blocks(self, group: Group) -> Iterator[BlockWithCells]:
        """Each block of a group with its cells, in the order of the runs. A view gives them only once."""
        return map(self.with_cells, self.found_blocks(group))

    def found_blocks(self, group: Group) -> Iterator[FoundBlock]:
        """In place of `blocks`: each block before its fields and cells are built."""
        for number in range(group.block_count):
            yield FoundBlock(group, number, self._new_fields.take_as_found(group, number, self._files.resolve))

    def with_cells(self, found: FoundBlock) -> BlockWithCells:
        group = found.group
        block = Block(group, found.number, list(map(as_delivery, found.deliveries)))
        if self._finds_gaps:
            self._observer.note_absent(group.name, block.absent_members())
            self._observer.note_gaps(gaps_of(block, self.conversion))
        cells = cells_of(block)
        return block, [cell for cell in cells if self.has(group, *cell.key.slot[:2])] if self.periods else list(cells)

    def has(self, group: Group, run: int, step: int) -> bool:
        """Whether --valid-time lets a step of a run through. Both are indices."""
        return self.periods.has(group.init_time[run] + group.lead_time[step])

    def close(self) -> None:
        self._new_fields.close()
