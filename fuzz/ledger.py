"""Fuzzes the parser of the ledger's records. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.ledger [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import sys

import atheris

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.ledger", "gpudecode.grib"]):
    from tests.support.ledgers import KINDS, REFUSALS, decoded_and_encoded, stored_records


def check(data: bytes) -> None:
    """The first byte chooses the kind of record. It is refused in a way that is foreseen, or survives a rewrite."""
    if not data:
        return
    kind = KINDS[data[0] % len(KINDS)]
    try:
        written = decoded_and_encoded(kind, data[1:])
    except REFUSALS:
        return
    assert decoded_and_encoded(kind, written) == written


def main(seconds: str = "600", folder: str = "build/fuzz-ledger") -> None:
    seeds = [bytes([KINDS.index(kind)]) + text for kind, text in stored_records()]
    fuzz(check, seeds, seconds, folder, max_length=16384)


if __name__ == "__main__":
    main(*sys.argv[1:])
