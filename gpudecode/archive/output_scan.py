"""Scans the sources of a stored output, and reports the failures that its ledger has on record."""

from functools import lru_cache, partial

from gpudecode.archive.intake import Intake
from gpudecode.archive.new_fields import NewFields
from gpudecode.archive.retention import Retention
from gpudecode.archive.scan import scan_new_files
from gpudecode.archive.source_files import SourceFiles
from gpudecode.errors import Failure
from gpudecode.ledger.block import without_secrets
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.manifest import Manifest
from gpudecode.report import Observer
from gpudecode.request.request import Request
from gpudecode.sources.listing import is_empty_inbox

_CACHED_BLOCKS = 2  # the objects of a packed store come block by block


def scan_for_output(
    intake: Intake, files: SourceFiles, ledger: Ledger, new_fields: NewFields, request: Request, observer: Observer
) -> set[int]:
    """Scan the files that a ledger does not know, and report the failures of all that are listed.

    Returns the runs that have expired.
    """
    manifest = ledger.manifest
    manifest.reserved = sorted(request.reserved.union(manifest.reserved))
    manifest.expected = sorted(request.expected) or manifest.expected
    manifest.archives = sorted({*manifest.archives, *intake.archives})
    retention = Retention(ledger, request.keep)
    read_block = lru_cache(_CACHED_BLOCKS)(partial(ledger.read_block, resolve=without_secrets))
    expired_runs = scan_new_files(
        intake, files, manifest, new_fields, request.conversion, observer, retention, read_block
    )

    failures = list(manifest.unlisted)
    for file in intake.listing.files:
        if file.url in manifest.failed_files:
            failures += manifest.files[file.url].failures
    observer.fail_all(failures)
    return expired_runs


def report_unmatched(unmatched: list[Failure], manifest: Manifest, observer: Observer) -> None:
    """Report the sources that stand for no file. That is a fault of this command, and none of the output."""
    for failure in unmatched:
        if manifest.groups and is_empty_inbox(failure):
            observer.notice(str(failure))
        else:
            observer.fail(failure)
