"""The first half of a plan: list the sources, scan those that are new, and grow the layout for them."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from math import prod

from gpudecode.errors import Failure, InputError, UsageError
from gpudecode.jobs.plan.layout import grow
from gpudecode.jobs.plan.matches import check_matches
from gpudecode.jobs.plan.survey import Survey
from gpudecode.jobs.plan.uploads import Uploads
from gpudecode.jobs.record.block import Block
from gpudecode.jobs.record.corrections import Renewal
from gpudecode.jobs.record.deliveries import Arrivals
from gpudecode.jobs.record.records import BlockKey, Index, Seen
from gpudecode.jobs.report import Observer
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.options import Resources, memory_for
from gpudecode.phrases import counted, size_label
from gpudecode.sinks.layout import Group, seconds
from gpudecode.sources.listing import Listing, Sources, list_sources
from gpudecode.sources.scan import ScannedFile, scan_files
from gpudecode.storage.options import Options, options_for

_MAX_CHUNK_BYTES = (1 << 31) - 64  # Blosc's limit
_MAX_CHUNKS_A_SHARD = 1 << 20


@dataclass
class Intake:
    arrivals: Arrivals = field(default_factory=Arrivals)
    renewals: dict[str, Renewal] = field(default_factory=dict)

    def touched(self, index: Index) -> set[BlockKey]:
        """The blocks that get new fields, or may have some withdrawn."""
        corrected = {seconds(time) for renewal in self.renewals.values() for time in renewal.lead_times}
        arrived, touched = self.arrivals.keys(), set()
        for group in index.groups if arrived or corrected else ():
            for position, time in enumerate(group.init_time):
                key = group.name, position // group.box[0]
                is_corrected = time in corrected and key in index.blocks
                if is_corrected or any((origin, time) in arrived for origin in group.origins):
                    touched.add(key)
        return touched

    def close(self) -> None:
        self.arrivals.close()


def take_in(
    intake: Intake,
    listing: Listing,
    index: Index,
    conversion: Conversion,
    observer: Observer,
    uploads: Uploads | None = None,
) -> None:
    """Scan what `index` does not know, and enter it there. The fields wait in `intake`."""
    index.unread = listing.failures + (listing.unmatched if uploads is None else [])
    changed = [
        file for file in listing.files if not (file.url in index.files and index.files[file.url].describes(file))
    ]
    observer.report.files_unchanged = len(listing.files) - len(changed)
    observer.report.side_files = listing.side_files
    if uploads:
        changed = uploads.worth_scanning(changed)

    survey, stored = Survey(conversion), bool(index.groups)
    if changed:
        observer.begin("scan", len(changed))
    for scanned in scan_files(changed, all_wanted=not conversion.selection):
        observer.advance(1)
        if uploads and uploads.should_wait(scanned):
            observer.inform(f"{scanned.source} is incomplete; waiting for the rest")
        elif scanned.unread:  # on record, so that a later run with other sources does not forget it
            index.files[scanned.source.url] = Seen(scanned.source.size, None, scanned.failures)
        else:
            failures = scanned.failures + _enter(scanned, intake, index, survey)
            index.files[scanned.source.url] = Seen(scanned.source.size, scanned.source.version, failures)
            observer.add({"files_scanned": 1, "side_files": scanned.side_files}, {})

    notices = grow(index.groups, survey, index.reserved)
    # Terms of a window that has no group yet are not kept, so their files are scanned again.
    for origin in survey.facts.keys() - {origin for group in index.groups for origin in group.origins}:
        for url in survey.facts[origin].files_with_terms:
            index.files[url] = index.files[url]._replace(version=None)
    failed = bool(index.failures)
    for notice in check_matches(index.groups, survey, more_may_come=stored or failed or uploads is not None) + notices:
        observer.notice(notice)


def survey_blocks(
    sources: Sources, conversion: Conversion, storage: Options, observer: Observer
) -> tuple[list[Group], Generator[Block, None, None]]:
    """The layout and the blocks of sources, for an output that is not stored and so has no ledger."""
    index, intake, listing = Index(), Intake(), list_sources(sources, options_for("source", storage))
    with observer.timing("scan"):
        take_in(intake, listing, index, conversion, observer)
    if not index.groups:
        raise InputError(*index.failures)
    for failure in index.failures:
        observer.fail(failure)
    access = {file.url: file.access for file in listing.files}

    def blocks() -> Generator[Block, None, None]:
        with closing(intake):
            for group in index.groups:
                for number in range(-(-len(group.init_time) // group.box[0])):
                    yield Block(group, number, intake.arrivals.take(group, number, access.__getitem__))

    return index.groups, blocks()


def _enter(scanned: ScannedFile, intake: Intake, index: Index, survey: Survey) -> list[Failure]:
    admitted, failures = survey.admit(scanned.fields)
    for (origin, init_time), fields in admitted.items():
        intake.arrivals.add(origin, seconds(init_time), fields)
    if scanned.source.url in index.files:
        intake.renewals[scanned.source.url] = Renewal.of(scanned.fields, whole=not scanned.failures)
    return failures


def check_memory(groups: list[Group], conversion: Conversion, resources: Resources) -> None:
    """Refuse --chunks of which not even one stack fits. A stack that is too large by itself waits on disk."""
    for group in groups if conversion.chunks else ():
        extraction = conversion.extraction_of(group)
        tiles = prod(-(-size // step) for size, step in zip(extraction.geometry.shape, group.tile, strict=True))
        needed = 2 * 4 * prod(group.stack) * tiles * prod(group.tile)  # as values, and encoded
        if needed > resources.task_memory:
            raise UsageError(
                f"{group.name}: chunks over {counted(prod(group.stack), 'field')} of {extraction.size:,} points need "
                f"--max-memory {-(-memory_for(needed) // 2**20)}MiB, and it is {size_label(resources.max_memory)}; "
                "raise it, or choose smaller --chunks"
            )
        if 4 * prod(group.stack) * prod(group.tile) > _MAX_CHUNK_BYTES:
            raise UsageError(f"--chunks: a chunk of {group.name} would exceed 2 GiB, the limit of its codec")
        if tiles * prod(group.box) // prod(group.stack) > _MAX_CHUNKS_A_SHARD:
            raise UsageError(
                f"--chunks: an object of {group.name} would have over {_MAX_CHUNKS_A_SHARD:,} chunks; enlarge them"
            )
