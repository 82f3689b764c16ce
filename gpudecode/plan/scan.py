"""The first half of a plan: scan the files that are new, and grow the layout for their fields."""

from collections.abc import Iterator
from functools import lru_cache, partial

from gpudecode.errors import Failure
from gpudecode.grib.field import Source
from gpudecode.ledger.block import Delivery, without_secrets
from gpudecode.ledger.index import FileRecord, Index
from gpudecode.ledger.ledger import Ledger
from gpudecode.model.layout import from_seconds, run_label, seconds
from gpudecode.phrases import brief_list
from gpudecode.plan.bitmaps import adopt_bitmaps
from gpudecode.plan.corrections import NewVersion, traits_of
from gpudecode.plan.growth import grow
from gpudecode.plan.intake import Intake
from gpudecode.plan.intervals import ReadBlock
from gpudecode.plan.matches import check_matches
from gpudecode.plan.new_fields import NewFields
from gpudecode.plan.retention import Retention
from gpudecode.plan.source_files import SourceFiles
from gpudecode.plan.survey import Survey
from gpudecode.plan.torn import without_torn_steps
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.request.request import Request
from gpudecode.sources.listing import Listing, is_empty_inbox
from gpudecode.sources.scan import ScannedFile

_CACHED_BLOCKS = 2  # the objects of a packed store come block by block
_HELD_BACK = "the steps that this version has only in part keep the statistics of the earlier version"


def scan_for_output(
    intake: Intake, files: SourceFiles, ledger: Ledger, new_fields: NewFields, request: Request, observer: Observer
) -> set[int]:
    """Scan the files that a ledger does not know, and report the failures of all that are listed.

    Returns the runs that have expired.
    """
    index = ledger.index
    index.reserved = sorted(request.reserved.union(index.reserved))
    index.expected = sorted(request.expected) or index.expected
    retention = Retention(ledger, request.keep)
    read_block = lru_cache(_CACHED_BLOCKS)(partial(ledger.read_block, resolve=without_secrets))
    expired_runs = scan_new_files(intake, files, index, new_fields, request.conversion, observer, retention, read_block)

    failures = list(index.unlisted)
    for file in intake.listing.files:
        if file.url in index.failed_files:
            failures += index.files[file.url].failures
    for failure in failures:
        observer.fail(failure)
    return expired_runs


def report_unmatched(unmatched: list[Failure], index: Index, observer: Observer) -> None:
    """Report the sources that stand for no file. That is a fault of this command, and none of the output."""
    for failure in unmatched:
        if index.groups and is_empty_inbox(failure):
            observer.notice(str(failure))
        else:
            observer.fail(failure)


def scan_new_files(
    intake: Intake,
    files: SourceFiles,
    index: Index,
    new_fields: NewFields,
    conversion: Conversion,
    observer: Observer,
    retention: Retention | None = None,
    read_block: ReadBlock | None = None,
) -> set[int]:
    """Scan the listed files that `index` does not know, and enter them there. Their fields go to `new_fields`.

    Returns the runs that are too old to keep. New fields of those are left out.
    """
    listing = intake.listing
    had_groups = bool(index.groups)
    survey = Survey(conversion, index.groups)

    for scanned in _scan(intake, _changed_files(listing, files, index, observer), observer):
        source = scanned.source
        if files.is_uploading(scanned):
            observer.inform(f"{source} is incomplete; waiting for the rest")
        elif scanned.unread:  # on record, so that a later run with other sources does not forget it
            index.set_file(source.url, FileRecord(source.size, None, scanned.failures))
        else:
            refusals = _admit(scanned, survey, index, new_fields, retention, read_block)
            index.set_file(source.url, FileRecord(source.size, source.scanned_version, scanned.failures + refusals))
            observer.report.files_scanned += 1
            observer.report.side_files += scanned.side_files

    expired = retention.expired_runs(new_fields.runs) if retention else set()
    for notice in intake.notices:  # before the check below, whose error they may explain
        observer.notice(notice)
    notices = retention.notices() if retention else []
    notices += _leave_out(expired, survey, new_fields)
    notices += grow(index.groups, survey, index.reserved, index.expected, read_block)
    adopt_bitmaps(index.groups, survey)
    _scan_unplaced_terms_again(index, survey)
    more_may_come = had_groups or files.are_watched or bool(listing.unmatched or index.failures)
    for notice in check_matches(index.groups, survey, is_new=not had_groups, more_may_come=more_may_come) + notices:
        observer.notice(notice)
    return expired


def _changed_files(listing: Listing, files: SourceFiles, index: Index, observer: Observer) -> list[Source]:
    """The files to scan. What could not be listed goes on record."""
    index.unlisted = list(listing.failures)
    index.files.prefetch(file.url for file in listing.files)
    changed = [file for file in listing.files if not index.has_scanned(file)]
    observer.report.files_unchanged = len(listing.files) - len(changed)
    observer.report.side_files = listing.side_files
    due = files.due_for_scanning(changed)
    known = [file.url for file in due if index.files.get(file.url) is not None]
    if known:
        observer.inform(f"read again, for new or corrected fields: {brief_list(known, 5)}")
    return due


def _scan(intake: Intake, files: list[Source], observer: Observer) -> Iterator[ScannedFile]:
    if files:
        observer.begin("scan", len(files))
    for scanned in intake.scan(files):
        observer.advance(1)
        yield scanned


def _admit(
    scanned: ScannedFile,
    survey: Survey,
    index: Index,
    new_fields: NewFields,
    retention: Retention | None,
    read_block: ReadBlock | None,
) -> list[Failure]:
    """Pass on the fields of a file that the output needs. Returns the failures of those that it cannot take."""
    admitted, refusals = survey.admit(scanned.fields)
    url = scanned.source.url
    came_before = index.files.get(url) is not None
    may_be_correction = came_before and not scanned.failures
    may_be_partial = bool(scanned.failures) or scanned.source.is_shard
    if came_before and may_be_partial and read_block and survey.conversion.derivation.loses_members:
        sound = without_torn_steps(admitted, scanned, index.groups, read_block)
        if sound != admitted:
            refusals.append(Failure(url, None, _HELD_BACK))
        admitted = sound
    for (origin, init_time), fields in admitted.items():
        if retention and retention.keeps_out(origin, Delivery(scanned.source, fields)):
            continue
        new_fields.add(origin, seconds(init_time), fields)
        if may_be_correction:
            version = NewVersion(scanned.source, set(), scanned.may_withdraw)
            new_fields.new_versions.setdefault((url, seconds(init_time)), version).traits.update(traits_of(fields))
    return refusals


def _leave_out(expired: set[int], survey: Survey, new_fields: NewFields) -> list[str]:
    """Leave out the new fields of runs that have expired, so that they get no slots. Returns a notice if any do."""
    arriving = sorted(expired.intersection(run for _, run in new_fields.runs))
    if not arriving:
        return []
    new_fields.discard(expired)
    survey.discard(set(map(from_seconds, arriving)))
    runs = brief_list(map(run_label, arriving))
    remedy = "To take them, give a longer --keep and touch their files"
    return [f"left out, as older than --keep allows: the fields of {runs}. {remedy}"]


def _scan_unplaced_terms_again(index: Index, survey: Survey) -> None:
    """Have files scanned again if they hold inputs of cells that have no group yet. No block can keep those."""
    placed = {origin for group in index.groups for origin in group.origins}
    for origin, facts in survey.facts.items():
        if origin not in placed:
            for url in facts.files_with_terms:
                index.scan_again(url)
