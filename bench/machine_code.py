"""Runs the kernels' machine code in an interpreter: `make bench-machine-code ARGS="FILE..."`.

It compares every result with NumPy's, and prints the instructions that were executed. Those are counted once for
each warp, and then times 32, so a lane that idles counts like one that works. They are no measure of time.

The inputs are a full-size LEPS sample, and the first fields of each FILE.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpudecode
from bench.inputs import leps
from bench.sass.device import Counts, interpreted
from bench.sass.launch import KINDS
from bench.sass.threads import LANES
from bench.timing import print_table
from gpudecode.backends.cuda.backend import PIECE_POINTS, Chunk, CudaBackend
from gpudecode.backends.cuda.frames import BLOCK_VALUES, Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.cuda.staging import TEMPLATES
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import FieldSum, Normalisation, Packed
from gpudecode.jobs.benchmark import FIVE_STATISTICS, Sample
from gpudecode.model import codec
from gpudecode.statistics import Values, agree, summarise
from gpudecode.values.loading import load_all

CROP = 256
COMPRESSED_BLOCKS = 8
COMPRESSING = ("shuffle_blocks", "encode_blocks", "scan_blocks", "write_frames")


class Input(NamedTuple):
    title: str
    fields: list[Packed]
    values: Values  # NumPy's
    shape: tuple[int, ...] = ()  # of the grid


def as_input(title: str, fields: list[gpudecode.Field]) -> Input:
    packed = load_all(fields)
    values = np.empty((len(fields), fields[0].grid.points), np.float32)
    NumpyBackend().decode(packed, values)
    return Input(title, packed, values, fields[0].shape)


def first_piece(title: str, path: Path) -> Input:
    """As many fields of a file as the back end would launch together."""
    fields = [field for field in gpudecode.scan(path) if field.packing.template in TEMPLATES]
    points = fields[0].grid.points
    fields = [field for field in fields if field.grid.points == points]
    return as_input(title, fields[: max(PIECE_POINTS // points, 1)])


def decoding(backend: CudaBackend, counts: Counts, given: Input) -> list[str]:
    out = np.empty_like(given.values)
    faults = backend.decode(given.fields, out)
    require(not faults and out.tobytes() == given.values.tobytes(), given.title)
    return row(f"Decoding {given.title}", counts, tuple(counts), out.size)


def parts(backend: CudaBackend, counts: Counts, given: Input) -> Iterator[list[str]]:
    """Finding the waypoints of some fields, and then decoding a crop from the middle of each."""
    count, points = given.values.shape
    kept = backend.keep([FieldSum([field]) for field in given.fields], points)
    yield row(f"Finding the waypoints of {given.title}", counts, tuple(counts), given.values.size)

    rows, columns = given.shape
    crop = Parts.of_rows(points, rows // 2 * columns + columns // 2, columns, (CROP, CROP))
    out = backend.upload(np.zeros((count, crop.size), np.float32))
    kept.decode(crop, out)
    require(out.get().tobytes() == given.values[:, crop.decoded_points()].tobytes(), "a crop")
    yield row(f"Then a crop of {CROP} x {CROP}, for each of its values", counts, tuple(counts), out.size)

    kept = backend.keep([FieldSum([field]) for field in given.fields], points, for_parts=False)
    yield row(f"Keeping {given.title} for whole fields", counts, tuple(counts), given.values.size)
    out = backend.upload(np.zeros_like(given.values))
    kept.decode(Parts.whole(points), out)
    require(out.get().tobytes() == given.values.tobytes(), "kept fields")
    yield row("Then the whole fields", counts, tuple(counts), out.size)
    kept.decode(Parts.whole(points), out, [Normalisation(3, 7)] * count)
    require(out.get().tobytes() == ((given.values - np.float32(3)) / np.float32(7)).tobytes(), "normalised fields")
    yield row("The same, normalised", counts, tuple(counts), out.size)


def statistics(backend: CudaBackend, counts: Counts, ensemble: Input) -> list[str]:
    """Only where the members have values, since the other points cost almost nothing."""
    taken = np.flatnonzero(~np.isnan(ensemble.values[0])).astype(np.uint32)
    quantity = Quantity([FieldSum([field]) for field in ensemble.fields], FIVE_STATISTICS)
    (rows,) = backend.compute([quantity], Points(ensemble.values.shape[1], backend.upload(taken)))
    require(rows is not None and agree(rows, summarise(ensemble.values[:, taken], FIVE_STATISTICS)), "statistics")
    title = f"Mean, spread and three percentiles of {len(ensemble.fields)} members"
    return row(title, counts, ("reduce_members",), len(ensemble.fields) * taken.size)


def compressing(backend: CudaBackend, counts: Counts, given: Input) -> list[str]:
    """Some blocks from all over the first field, as each takes the interpreter long."""
    points = given.values.shape[1]
    starts = np.unique(np.linspace(0, max(points // BLOCK_VALUES - 1, 0), COMPRESSED_BLOCKS).astype(int))
    taken = (BLOCK_VALUES * starts[:, None] + np.arange(min(BLOCK_VALUES, points))).ravel().astype(np.uint32)
    chunk = Chunk([Quantity([FieldSum(given.fields[:1])])], [0])
    (frames,) = backend.compress([chunk], Points(points, backend.upload(taken)), Cut(1, taken.shape, taken.shape))
    expected = given.values[0, taken]
    require(bool(frames) and codec.decode(frames[0], "fast", taken.size).tobytes() == expected.tobytes(), "frames")
    return row(f"Compressing {given.title}", counts, COMPRESSING, taken.size)


def require(is_right: bool, what: str) -> None:
    if not is_right:
        sys.exit(f"the machine code differs from NumPy on {what}")


def row(title: str, counts: Counts, kernels: tuple[str, ...], values: int) -> list[str]:
    total = sum((counts[kernel] for kernel in kernels), Counter[str]())
    counts.clear()
    return [title, *(f"{LANES * count / values:.1f}" for count in (total.total(), *map(total.__getitem__, KINDS)))]


def rows_for(architecture: int, inputs: list[Input], ensemble: Input) -> Iterator[list[str]]:
    with interpreted(architecture) as (backend, counts):
        for given in inputs:
            yield decoding(backend, counts, given)
        yield from parts(backend, counts, inputs[0])
        yield statistics(backend, counts, ensemble)
        for given in inputs[:2]:
            yield compressing(backend, counts, given)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--architectures", type=int, nargs="+", default=[75, 86, 89, 90])
    arguments = parser.parse_args()

    (sample,) = leps(1)
    inputs = [first_piece("LEPS", sample), *(first_piece(path.name, path) for path in arguments.files)]
    coarse = Sample(full_size=False)
    ensemble = Input("LEPS", coarse.fields, coarse.values)
    print(", ".join(f"{name} {metadata.version(name)}" for name in ("nvidia-cuda-nvrtc-cu12", "nvidia-cuda-nvdisasm")))
    for architecture in arguments.architectures:
        title = f"sm_{architecture}: instructions for each decoded value; every result is NumPy's"
        print_table(title, ["Work", "All", *KINDS], list(rows_for(architecture, inputs, ensemble)))


if __name__ == "__main__":
    main()
