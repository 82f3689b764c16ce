"""Plans for an output that has no ledger: a stream, one file, a lazy dataset, a loader."""

from collections.abc import Generator
from contextlib import closing

from gpudecode.archive.intake import take_in
from gpudecode.archive.new_fields import NewFields
from gpudecode.archive.scan import scan_new_files
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import InputError
from gpudecode.ledger.block import Block
from gpudecode.ledger.manifest import Manifest
from gpudecode.model.layout import Group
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
    manifest = Manifest()
    new_fields = NewFields()
    with observer.timing("scan"):
        scan_new_files(intake, files, manifest, new_fields, conversion, observer)
    failures = listing.unmatched + manifest.failures
    if not manifest.groups:
        raise InputError(*failures)
    for failure in failures:
        observer.fail(failure)
    return manifest.groups, _blocks(manifest.groups, new_fields, files)


def _blocks(groups: list[Group], new_fields: NewFields, files: SourceFiles) -> Generator[Block, None, None]:
    with closing(new_fields):
        for group in groups:
            for number in range(group.block_count):
                yield Block(group, number, new_fields.take(group, number, files.resolve))
