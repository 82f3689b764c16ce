"""The chance of 50 mm in 3 h over areas, as a user would write it: `python -m bench.areas_script AREAS OUT FILE...`.

exactextract gives the weights, ecCodes decodes only the rain, and each core takes a file at a time.
"""

import json
import os
import sys
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import eccodes
import numpy as np
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from scipy.sparse import csr_array

from bench.baselines import MEMBERS, RAIN, SHAPE, handles

STEPS = 7  # of a run, each in a file


def weights_of(features: list[Any]) -> Any:
    raster = NumPyRasterSource(np.zeros(SHAPE, np.float32), 119.9875, 22.39, 150.0125, 47.61)
    found = [each["properties"] for each in exact_extract(raster, features, ["cell_id", "coverage"])]
    cells = np.concatenate([each["cell_id"] for each in found])
    areas = np.concatenate([each["coverage"] for each in found]) * np.cos(np.radians(47.6 - 0.02 * (cells // SHAPE[1])))
    rows = np.repeat(np.arange(len(found)), [len(each["cell_id"]) for each in found])
    weights = csr_array((areas, (rows, cells)), (len(found), SHAPE[0] * SHAPE[1]))
    return csr_array(weights / weights.sum(axis=1)[:, None])


def totals_of(weights: Any, path: str) -> Any:
    totals = np.empty((MEMBERS, weights.shape[0]))
    for name, member, handle in handles(path):
        if name == RAIN:
            totals[member] = weights @ eccodes.codes_get_values(handle)
    return totals


def main(areas: str, output: str, *files: str) -> None:
    features = json.loads(Path(areas).read_text())["features"]
    weights = weights_of(features)
    with get_context("fork").Pool(len(os.sched_getaffinity(0))) as pool:
        totals = pool.starmap(totals_of, [(weights, path) for path in files], chunksize=1)
    shares = (np.diff(np.reshape(totals, (-1, STEPS, *totals[0].shape)), axis=1, prepend=0) >= 50).mean(axis=2)
    names = [feature["properties"]["name"] for feature in features]
    rows = (
        f"{step},{name},{share}\n"
        for step, own in enumerate(np.concatenate(shares))
        for name, share in zip(names, own, strict=True)
    )
    Path(output).write_text("step,area,share\n" + "".join(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
