"""Prints some figures of bench/README.md: `python -m tests.emulator.report [GRIB2 FILE...]`."""

import sys
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import gpudecode_kernels
import numpy as np

from gpudecode.backends.cuda import open_backend
from gpudecode.backends.cuda.compiler import OPTIONS
from tests.emulator import emulated_cupy, nvrtc
from tests.support.packed import packed_fields

MOST_POINTS = 5_000_000  # of a file


class Traffic(NamedTuple):
    """Bytes of global memory for each point."""

    least: float  # the input read once and the output written once
    per_launch: float  # if the cache serves what a launch reads again
    per_block: float  # if no block gains from what another has read


def traffic(batch, points):
    with emulated_cupy(sanitize=True) as cupy:
        backend = open_backend()
        cupy.traffic.per_launch = cupy.traffic.per_block = 0
        out, faults = backend.decode_on_device(batch, points, np.float32)
    assert not faults
    buffers = {id(buffer): buffer for field in batch for buffer in (field.data, field.bitmap or b"")}
    least = sum(map(len, buffers.values())) + out.nbytes
    return Traffic(*(count / out.size for count in (least, cupy.traffic.per_launch, cupy.traffic.per_block)))


def print_usage():
    usages = [nvrtc.usage(gpudecode_kernels.source(), OPTIONS, sm)[0] for sm in nvrtc.ARCHITECTURES]
    print("kernel", *(f"sm_{sm}" for sm in nvrtc.ARCHITECTURES), "shared bytes", sep=" | ")
    for name in reversed(usages[0]):
        shared = max(usage[name].shared_bytes for usage in usages)
        print(name, *(usage[name].registers for usage in usages), shared, sep=" | ")


def print_traffic(path):
    fields = list(packed_fields(path.read_bytes()))
    points = fields[0][0]
    batch = list(islice((field for n, field in fields if n == points), max(MOST_POINTS // points, 1)))
    least, *moved = traffic(batch, points)
    cells = [f"{count:.2f} ({count / least:.2f})" for count in moved]
    print(path.name, f"5.{batch[0].packing.template}", f"{least:.2f}", *cells, sep=" | ")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print_traffic(Path(name))
    if not sys.argv[1:]:
        print_usage()
