"""Plans for an output that has no ledger: a stream, one file, a lazy dataset, a loader."""

from collections.abc import Generator
from contextlib import closing

from gpudecode.errors import InputError
from gpudecode.ledger.block import Block
from gpudecode.ledger.index import Index
from gpudecode.model.layout import Group
from gpudecode.plan.intake import take_in
from gpudecode.plan.new_fields import NewFields
from gpudecode.plan.scan import scan_new_files
from gpudecode.plan.source_files import SourceFiles
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.sources.listing import Sources
from gpudecode.storage.options import Options


class QuietObserver(Observer):
    """Logs nothing: failures come as one warning, and most notices are about storing."""

    def show(self, level: int, text: str) -> None:
        pass


def survey_blocks(
    sources: Sources, conversion: Conversion, storage: Options, observer: Observer, exclude: str | None = None
) -> tuple[list[Group], Generator[Block, None, None]]:
    """The layout that the sources give, and its blocks one at a time. Raises InputError if no field can be read."""
    intake = take_in(sources, storage, exclude, all_wanted=not conversion.selection)
    listing = intake.listing
    files = SourceFiles(storage)
    files.note_listing(listing.files)
    index = Index()
    new_fields = NewFields()
    with observer.timing("scan"):
        scan_new_files(intake, files, index, new_fields, conversion, observer)
    failures = listing.unmatched + index.failures
    if not index.groups:
        raise InputError(*failures)
    for failure in failures:
        observer.fail(failure)
    return index.groups, _blocks(index.groups, new_fields, files)


def _blocks(groups: list[Group], new_fields: NewFields, files: SourceFiles) -> Generator[Block, None, None]:
    with closing(new_fields):
        for group in groups:
            for number in range(group.block_count):
                yield Block(group, number, new_fields.take(group, number, files.resolve))
