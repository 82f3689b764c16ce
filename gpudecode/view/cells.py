"""The groups and cells that sources give under some options: for a stream, one file, a lazy dataset or a Loader."""

from collections.abc import Generator, Iterator
from contextlib import closing
from typing import NamedTuple

from gpudecode.archive.intake import take_in
from gpudecode.archive.new_fields import Found, NewFields, as_delivery
from gpudecode.archive.scan import scan_new_files
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import InputError
from gpudecode.layout.advice.gaps import gaps_of
from gpudecode.layout.cells import cells_of
from gpudecode.layout.columns import separate_units
from gpudecode.ledger.block import Block
from gpudecode.ledger.manifest import Manifest
from gpudecode.model.layout import Group
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.sources.listing import Sources
from gpudecode.storage.options import Options
from gpudecode.view.latest import BlockWithCells, newest_cells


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
    """Scans the sources when it is made, and gives their cells block by block. Raises InputError if no field is read.

    latest            only the newest forecast of each valid time; each of `groups` is then a `LatestGroup`
    exclude           an output that lies among the sources
    names_as_inspect  the groups are numbered among all those of the sources, whatever the options leave out.
                      None does that only where a source is a packed store or an index, whose names are stored
    finds_gaps        the observer hears of absent members and inputs, which takes one more look at every field
    is_one_table      the arrays of all groups become the columns of one table
    """

    def __init__(
        self,
        sources: Sources,
        conversion: Conversion,
        storage: Options,
        observer: Observer,
        *,
        latest: bool = False,
        exclude: str | None = None,
        names_as_inspect: bool | None = False,
        finds_gaps: bool = True,
        is_one_table: bool = False,
    ) -> None:
        self.conversion = conversion
        self._observer = observer
        self._finds_gaps = finds_gaps
        self.intake = take_in(sources, storage, exclude, all_wanted=not conversion.selection)
        self._files = SourceFiles(storage)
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
                conversion,
                observer,
                names_as_inspect=as_inspect,
                prefers_operational=latest,
            )
        failures = self.intake.listing.unmatched + manifest.failures
        if not manifest.groups:
            raise InputError(*failures)
        for failure in failures:
            observer.fail(failure)

        for notice in separate_units(manifest.groups) if is_one_table else ():
            observer.notice(notice)

        self.groups_by_run: list[Group] = manifest.groups
        self.groups = self.groups_by_run
        self._newest: list[BlockWithCells] | None = None
        if latest:
            self._newest = list(newest_cells(self._blocks_by_run(), conversion, observer))
            self.groups = [block.group for block, _ in self._newest]

    def blocks(self) -> Generator[BlockWithCells, None, None]:
        """Each block with its cells, in the order of groups and runs. A view gives them only once."""
        yield from self._blocks_by_run() if self._newest is None else self._newest

    def found_blocks(self) -> Generator[FoundBlock, None, None]:
        """In place of `blocks`, for a view without `latest`: each block before its fields and cells are built."""
        with closing(self._new_fields):
            for group in self.groups_by_run:
                for number in range(group.block_count):
                    yield FoundBlock(group, number, self._new_fields.take_as_found(group, number, self._files.resolve))

    def with_cells(self, found: FoundBlock) -> BlockWithCells:
        block = Block(found.group, found.number, list(map(as_delivery, found.deliveries)))
        if self._finds_gaps:
            self._observer.note_absent(found.group.name, block.absent_members())
            self._observer.note_gaps(gaps_of(block, self.conversion))
        return block, list(cells_of(block))

    def _blocks_by_run(self) -> Iterator[BlockWithCells]:
        with closing(self.found_blocks()) as blocks:
            yield from map(self.with_cells, blocks)
