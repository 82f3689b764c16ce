"""Real files from many producers, read in place. Tests that need them skip where they are absent."""

import csv
import os
from pathlib import Path

import pytest

CORPUS = Path(os.environ.get("GPUDECODE_CORPUS", Path(__file__).parents[3] / "shared" / "corpus"))
MEPS = "Z__C_RJTD_20190605000000_MEPS_GPV_Rjp_L-pall_FH00-15_grib2.bin.0-20"
MSM_GUIDANCE = "Z__C_RJTD_20190304000000_MSM_GUID_Rjp_P-all_FH03-39_Toorg_grib2.bin"


def corpus_file(name):
    if not (CORPUS / name).exists():
        pytest.skip("the corpus of real files is absent (set GPUDECODE_CORPUS)")
    return CORPUS / name


def manifest():
    """One dict a file; empty where the corpus is absent."""
    path = CORPUS / "manifest.tsv"
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t")) if path.exists() else []
