"""`gpudecode index`: describe GRIB files as a Zarr hierarchy whose chunks stay where they are."""

from contextlib import closing
from copy import deepcopy
from dataclasses import replace

from gpudecode.archive.intake import Intake, expand_templates, take_in_files
from gpudecode.archive.new_fields import NewFields
from gpudecode.archive.output_scan import report_unmatched, scan_for_output
from gpudecode.index.blocks import BlockUpdate
from gpudecode.index.files import IndexedFiles
from gpudecode.index.metadata import runs_a_manifest, write_metadata
from gpudecode.ledger.of_index import IndexLedger, open_to_update
from gpudecode.model.layout import Group
from gpudecode.report import Observer
from gpudecode.report_file import reporting
from gpudecode.request.request import Request
from gpudecode.storage.icechunk.access import check_reachable
from gpudecode.storage.store import LEDGER


def index(request: Request, observer: Observer) -> None:
    """Bring the index up to date with the sources, in one commit."""
    for url in [request.output, request.conversion.mirror, *request.sources]:
        check_reachable(url)
    with (
        reporting(request, observer),
        open_to_update(request, observer.inform) as ledger,
        closing(NewFields()) as new_fields,
    ):
        # 1. Read the headers of the files that are new, and grow the layout for their fields.
        before = deepcopy(ledger.manifest.groups)
        with observer.timing("scan"):
            request, intake, roots = _listed(request)
            listing = intake.listing
            report_unmatched(listing.unmatched, ledger.manifest, observer)
            files = IndexedFiles(ledger.manifest, request, listing, roots)
            scan_for_output(intake._replace(scan=files.scan), files.sources, ledger, new_fields, request, observer)
            files.complete_records()
        if not ledger.manifest.groups:  # nothing is written, and nothing erased, until there is something to store
            return

        # 2. Write the metadata and the references, and commit them with the ledger.
        update = BlockUpdate(ledger, files, new_fields, observer)
        is_fresh = ledger.generation is None
        if update.waiting or ledger.has_changed():
            with observer.timing("write"):
                _change(ledger, before, files, update, request, observer)

        # 3. Clear away what an earlier index or a killed update has left. One more file must not cost a listing.
        if is_fresh or not observer.report.files_scanned:
            ledger.sweep({key for key, _ in ledger.store.sizes(LEDGER)})


def _listed(request: Request) -> tuple[Request, Intake, list[str]]:
    """The request without its templates, the files of all sources, and the root folder of each template."""
    storage = request.resources.source_storage
    expansions = expand_templates(request.sources, request.conversion, storage, request.output_name)
    plain = [source for source in request.sources if source not in expansions]
    intake = take_in_files(plain, expansions.values(), storage, request.output_name)
    for each in expansions.values():
        check_reachable(each.root)
        storage = {**storage, **each.options}
    options = {**request.resources.storage, **{f"source:{key}": value for key, value in storage.items()}}
    listed = replace(request, sources=plain, resources=replace(request.resources, storage=options))
    return listed, intake, [each.root for each in expansions.values()]


def _change(
    ledger: IndexLedger,
    before: list[Group],
    files: IndexedFiles,
    update: BlockUpdate,
    request: Request,
    observer: Observer,
) -> None:
    groups = ledger.manifest.groups
    manifests = {group.name: runs_a_manifest(group) for group in groups}
    ledger.transaction = ledger.repository.begin(files.folders, request.resources.source_storage, manifests)
    with closing(ledger.transaction) as transaction:
        if ledger.must_erase:
            transaction.delete_nodes([""])
        update.clear_displaced(before)
        write_metadata(transaction, before, groups, ledger.conversion)
        update.run()
        if not ledger.has_changed():  # what had failed has failed again
            return
        ledger.commit()
    observer.report.fields_written = update.fields_written
    observer.notice_all(update.notices())
