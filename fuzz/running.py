"""Runs one of the fuzzers under atheris."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import atheris


def fuzz(check: Callable[[bytes], None], seeds: Iterable[bytes], seconds: str, folder: str, max_length: int) -> None:
    """Call `check` on inputs that grow from the seeds. The folder keeps the corpus and any findings."""
    corpus = Path(folder, "corpus")
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed{number}").write_bytes(seed)
    limits = [f"-max_total_time={seconds}", f"-max_len={max_length}", "-rss_limit_mb=2048", "-timeout=20"]
    atheris.Setup([sys.argv[0], *limits, "-print_final_stats=1", f"-artifact_prefix={folder}/", str(corpus)], check)
    atheris.Fuzz()
