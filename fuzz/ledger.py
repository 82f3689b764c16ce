"""Fuzzes the parser of the ledger's records. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.ledger [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import sys
from pathlib import Path

import atheris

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
    corpus = Path(folder, "corpus")
    corpus.mkdir(parents=True, exist_ok=True)
    for number, (kind, text) in enumerate(stored_records()):
        (corpus / f"seed{number}").write_bytes(bytes([KINDS.index(kind)]) + text)
    limits = [f"-max_total_time={seconds}", "-max_len=16384", "-rss_limit_mb=2048", "-timeout=20"]
    atheris.Setup([sys.argv[0], *limits, "-print_final_stats=1", f"-artifact_prefix={folder}/", str(corpus)], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
