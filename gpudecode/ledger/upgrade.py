"""Fills in what a manifest of format version 1 lacks. The change is in memory only, until the next commit."""

from typing import NamedTuple

from gpudecode.grib.hybrid import are_the_same_levels, coefficients_of
from gpudecode.ledger import format_v1
from gpudecode.ledger.block import Block, without_secrets
from gpudecode.ledger.ledger import Ledger, summarise
from gpudecode.ledger.manifest import BlockSummary
from gpudecode.ledger.reading import DamagedError
from gpudecode.model.layout import BlockKey, seconds


class _Findings(NamedTuple):
    """The facts about one block that version 1 did not record in the manifest."""

    summary: BlockSummary
    coefficients: set[tuple[float, ...]]
    model_versions: dict[int, int]
    files_of_other_versions: set[str]  # files that were mixed into a run of another model version


def upgrade_in_memory(ledger: Ledger) -> None:
    """Complete the manifest, and mark for a new scan the files that the earlier release could not fully take in."""
    if ledger.format_version != format_v1.FORMAT:
        return
    manifest = ledger.manifest
    to_scan = set(manifest.failed_files)
    for key, found in _read_blocks(ledger).items():
        group = manifest.group(key.group)
        for coefficients in found.coefficients:
            if group.coefficients == []:
                group.coefficients = list(coefficients)
            elif group.coefficients and not are_the_same_levels(group.coefficients, coefficients):
                group.coefficients = None
        group.model_versions |= found.model_versions
        to_scan |= found.files_of_other_versions
    for url in to_scan:
        if manifest.files.get(url):
            manifest.scan_again(url)


def complete_summaries(ledger: Ledger) -> None:
    """Complete only the block summaries, for a read-only job. The layout stays as readers see it."""
    if ledger.format_version == format_v1.FORMAT:
        _read_blocks(ledger)


def _read_blocks(ledger: Ledger) -> dict[BlockKey, _Findings]:
    """Read every block, and enter its whole summary in the manifest."""
    manifest = ledger.manifest
    summaries = manifest.blocks.read_all()
    open_blocks = set(manifest.open_blocks)

    def examine(key: BlockKey) -> _Findings:
        try:
            return _findings_of(ledger.read_block(key, without_secrets), summaries[key].name)
        except DamagedError:  # the audit reports the damaged block
            return _Findings(summaries[key], set(), {}, set())

    findings = dict(zip(summaries, ledger.map_blocks(examine, summaries), strict=True))
    for key, found in findings.items():
        manifest.set_block(key, found.summary)
    manifest.open_blocks |= open_blocks
    return findings


def _findings_of(block: Block, name: str) -> _Findings:
    versions: dict[int, int] = {}
    files = set()
    for field in block.fields:
        if field.product.model_version:
            version = seconds(field.product.model_version)
            if versions.setdefault(seconds(field.init_time), version) != version:
                files.add(field.file.url)
    coefficients = {coefficients_of(field.product) for field in block.fields} - {()}
    return _Findings(summarise(block, name), coefficients, versions, files)
