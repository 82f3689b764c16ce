"""The records of the stored ledgers, as seeds for tests and fuzzers of their parser."""

import gzip
from functools import cache
from pathlib import Path

from gpudecode.grib.field import Access
from gpudecode.ledger import format_v1, format_v3

_OUTPUTS = sorted((Path(__file__).parents[1] / "stored").glob("v*/*"))
KINDS = ("root", "index", "blocks", "receipts", "pages of files", "pages of blocks", "seal")
REFUSALS = (format_v1.UnknownKeyError, format_v3.NewerFormatError, *format_v1.DAMAGE)


@cache
def stored_records():
    records = []
    for output in _OUTPUTS:
        for root in output.glob("_gpudecode/ledger.json"):  # an index has none
            records.append(("root", root.read_bytes()))
        for path in sorted(output.glob("_gpudecode/**/*.json.gz")):
            records.append((path.relative_to(output).parts[1], gzip.decompress(path.read_bytes())))
    for kind, text in list(records):
        if kind == "index" and not text.startswith(b'{"format_version":1'):
            manifest = format_v3.decode_manifest(text)
            records.append(("pages of files", format_v3.encode_page(manifest.files.top, format_v3.FILES)))
            records.append(("pages of blocks", format_v3.encode_page(manifest.blocks.top, format_v3.BLOCKS)))
            records.append(("seal", format_v3.encode_seal(manifest.seal)))
    return records


@cache
def _group():
    return format_v3.decode_manifest(next(text for kind, text in stored_records() if kind == "index")).groups[0]


def decoded_and_encoded(kind, text):
    """Decodes a record, and returns it encoded again."""
    match kind:
        case "root":
            return format_v3.encode_root(format_v3.decode_root(text)._replace(format_version=format_v3.FORMAT))
        case "index":
            return format_v3.encode_manifest(format_v3.decode_manifest(text))
        case "blocks":
            return format_v3.encode_block(format_v3.decode_block(text, _group(), 0, lambda url: Access(url, {})))
        case "receipts":
            return format_v3.encode_receipt(format_v3.decode_receipt(text))
        case "seal":
            return format_v3.encode_seal(format_v3.decode_seal(text))
    entries = format_v3.FILES if kind == "pages of files" else format_v3.BLOCKS
    return format_v3.encode_page(format_v3.decode_page(text, entries), entries)
