"""The first half of a plan: scan the files that are new, and grow the layout for their fields."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from gpudecode.archive.corrections import NewVersion, traits_of
from gpudecode.archive.grid_coordinates import GridCoordinates
from gpudecode.archive.intake import Intake
from gpudecode.archive.new_fields import NewFields
from gpudecode.archive.newest_runs import NewestRuns
from gpudecode.archive.old_labels import OldLabels
from gpudecode.archive.source_files import SourceFiles
from gpudecode.archive.terrain import Terrains
from gpudecode.archive.torn import without_torn_steps
from gpudecode.errors import Failure
from gpudecode.grib.coordinates.unstructured import name_of
from gpudecode.grib.field import Source
from gpudecode.grib.grid import parse_grid
from gpudecode.grib.tiles import may_have_tiles, with_tiles_joined
from gpudecode.layout.advice.matches import check_matches
from gpudecode.layout.bitmaps import adopt_bitmaps
from gpudecode.layout.growth import grow
from gpudecode.layout.intervals import ReadBlock
from gpudecode.layout.survey import Survey
from gpudecode.ledger.manifest import FileRecord, Manifest
from gpudecode.model.layout import from_seconds, run_label, seconds
from gpudecode.phrases import brief_list
from gpudecode.report import Observer
from gpudecode.request.conversion import Conversion
from gpudecode.sources.listing import Listing
from gpudecode.sources.scan import ScannedFile
from gpudecode.sources.table import grids_of

if TYPE_CHECKING:
    from gpudecode.archive.retention import Retention

_OLD_REFUSAL_OF_GRIB1 = "only GRIB2 is supported"  # as releases before 1.2.0 have put it on record
_HELD_BACK = "the steps that this version has only in part keep the statistics of the earlier version"


def scan_new_files(
    intake: Intake,
    files: SourceFiles,
    manifest: Manifest,
    new_fields: NewFields,
    conversion: Conversion,
    observer: Observer,
    retention: "Retention | None" = None,
    read_block: ReadBlock | None = None,
    *,
    names_as_inspect: bool = False,
    prefers_operational: bool = False,
) -> set[int]:
    """Scan the listed files that the manifest does not know, and enter them there. Their fields go to `new_fields`.

    Returns the runs that are too old to keep. New fields of those are left out.
    """
    observer.notice_all(intake.notices)  # first, as they may explain an error, or give an archive's terms
    listing = intake.listing
    had_groups = bool(manifest.groups)
    coordinates = GridCoordinates([*manifest.groups, *intake.groups], conversion.grid, files.storage)
    terrains = Terrains()
    survey = Survey(conversion, manifest.groups, intake.groups, coordinates.known, names_as_inspect=names_as_inspect)
    old_labels = OldLabels(manifest, read_block)

    scanned_files = _scan(intake, _changed_files(listing, files, manifest, observer), observer)
    scanned_files = (_with_tiles_joined(scanned, manifest) for scanned in scanned_files)
    scanned_files = coordinates.among(scanned_files, waits=conversion.needs_coordinates)
    if conversion.derivation.height:
        scanned_files = terrains.among(scanned_files)
    if conversion.selection.init_time.is_newest:
        scanned_files = NewestRuns(conversion, manifest.groups, manifest.runs).among(scanned_files)
    for scanned in scanned_files:
        source = scanned.source
        if files.is_uploading(scanned):
            observer.inform(f"{source} is incomplete; waiting for the rest")
        elif scanned.unread:  # on record, so that a later run with other sources does not forget it
            manifest.set_file(source.url, FileRecord(source.size, None, scanned.failures))
        else:
            scanned = scanned._replace(fields=old_labels.continued(scanned.fields))
            refusals = _admit(scanned, survey, manifest, new_fields, retention, read_block)
            manifest.set_file(source.url, FileRecord(source.size, source.scanned_version, scanned.failures + refusals))
            observer.report.files_scanned += 1
            observer.report.side_files += scanned.side_files

    observer.notice_all(survey.choose_group(manifest.groups))
    if prefers_operational:
        observer.notice_all(survey.leave_out_tests())
    new_fields.keep_only(survey.facts)
    expired = retention.expired_runs(new_fields.runs) if retention else set()
    notices = retention.notices() if retention else []
    notices += coordinates.notices(manifest.groups)
    notices += _leave_out(expired, survey, new_fields)
    expected = manifest.expected or (intake.steps if read_block else ())
    notices += grow(manifest.groups, survey, manifest.reserved, expected, read_block)
    adopt_bitmaps(manifest.groups, survey)
    terrains.deliver(manifest, new_fields, read_block)
    _scan_unplaced_terms_again(manifest, survey)
    _scan_unlocated_files_again(manifest, coordinates)
    more_may_come = had_groups or files.are_watched or bool(listing.unmatched or manifest.failures)
    grows = read_block is not None
    unmet = check_matches(manifest.groups, survey, is_new=not had_groups, more_may_come=more_may_come, grows=grows)
    observer.notice_all(unmet + notices)
    return expired


def _changed_files(listing: Listing, files: SourceFiles, manifest: Manifest, observer: Observer) -> list[Source]:
    """The files to scan. What could not be listed goes on record."""
    manifest.unlisted = list(listing.failures)
    manifest.files.prefetch(file.url for file in listing.files)
    for url in manifest.failed_files.intersection(file.url for file in listing.files):
        if any(failure.cause.endswith(_OLD_REFUSAL_OF_GRIB1) for failure in manifest.files[url].failures):
            manifest.scan_again(url)
    changed = [file for file in listing.files if not manifest.has_scanned(file)]
    observer.report.files_unchanged = len(listing.files) - len(changed)
    observer.report.side_files = listing.side_files
    due = files.due_for_scanning(changed)
    known = [file.url for file in due if manifest.files.get(file.url) is not None]
    if known:
        observer.inform(f"read again, for new or corrected fields: {brief_list(known, 5)}")
    return due


def _scan(intake: Intake, files: list[Source], observer: Observer) -> Iterator[ScannedFile]:
    if files:
        observer.begin("scan", len(files))
    for scanned in intake.scan(files):
        observer.advance(1)
        yield scanned


def _with_tiles_joined(scanned: ScannedFile, manifest: Manifest) -> ScannedFile:
    """Join a file's tiles into fields, unless an earlier release has stored each tile as a group of this output."""
    grids = grids_of(scanned.fields)
    if not may_have_tiles(grids) or any(
        parse_grid(group.grid) in grids for group in manifest.groups if not group.follows_kinds
    ):
        return scanned
    return scanned._replace(fields=with_tiles_joined(list(scanned.fields)))


def _admit(
    scanned: ScannedFile,
    survey: Survey,
    manifest: Manifest,
    new_fields: NewFields,
    retention: "Retention | None",
    read_block: ReadBlock | None,
) -> list[Failure]:
    """Pass on the fields of a file that the output needs. Returns the failures of those that it cannot take."""
    admitted, refusals = survey.admit(scanned.fields)
    url = scanned.source.url
    came_before = manifest.files.get(url) is not None
    may_be_correction = came_before and not scanned.failures
    may_be_partial = bool(scanned.failures) or scanned.source.is_shard
    if came_before and may_be_partial and read_block and survey.conversion.loses_members:
        sound = without_torn_steps(admitted, scanned, manifest.groups, read_block)
        if sum(map(len, sound.values())) < sum(map(len, admitted.values())):
            refusals.append(Failure(url, None, _HELD_BACK))
        admitted = sound
    for (origin, init_time), fields in admitted.items():
        if retention and retention.keeps_out(origin, scanned.source, seconds(init_time)):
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


def _scan_unplaced_terms_again(manifest: Manifest, survey: Survey) -> None:
    """Mark for a new scan the files with inputs whose group does not exist yet, as no block can record them."""
    placed = {origin for group in manifest.groups for origin in group.origins}
    for origin, facts in survey.facts.items():
        if origin not in placed:
            for url in facts.files_with_terms:
                manifest.scan_again(url)


def _scan_unlocated_files_again(manifest: Manifest, coordinates: GridCoordinates) -> None:
    """Have the files on an unstructured grid scanned again until a group has that grid, as it may lack coordinates."""
    placed = {name_of(group.parsed_grid) for group in manifest.groups}
    for name in coordinates.files.keys() - placed:
        for url in coordinates.files[name]:
            if manifest.files.get(url) is not None:
                manifest.scan_again(url)
