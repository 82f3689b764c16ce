"""The records of the stored ledgers, as seeds for tests and fuzzers of their parser."""

import gzip
from functools import cache
from pathlib import Path

from gpudecode.grib.field import Access
from gpudecode.ledger import format_v1

_OUTPUTS = sorted((Path(__file__).parents[1] / "stored").glob("v1*/*"))
KINDS = ("root", "index", "blocks", "receipts")


@cache
def stored_records():
    records = []
    for output in _OUTPUTS:
        records.append(("root", (output / "_gpudecode/ledger.json").read_bytes()))
        for path in sorted(output.glob("_gpudecode/**/*.json.gz")):
            records.append((path.relative_to(output).parts[1], gzip.decompress(path.read_bytes())))
    return records


@cache
def _group():
    return format_v1.decode_index(next(text for kind, text in stored_records() if kind == "index")).groups[0]


def decoded_and_encoded(kind, text):
    """Decodes a record, and returns it encoded again."""
    match kind:
        case "root":
            return format_v1.encode_root(format_v1.decode_root(text))
        case "index":
            return format_v1.encode_index(format_v1.decode_index(text))
        case "blocks":
            return format_v1.encode_block(format_v1.decode_block(text, _group(), 0, lambda url: Access(url, {})))
        case "receipts":
            return format_v1.encode_receipt(format_v1.decode_receipt(text))
