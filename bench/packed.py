"""A packed store and an index against the default store: `python -m bench.packed [FILE...]`.

Each FILE is a further input, such as a real one. If it holds only the control of an ensemble, it is also tried with
its fields repeated for 21 members and 6 steps, which is the size that such files have when they are whole.

Writing is timed as a whole process, and within one that has its libraries loaded. `cp` syncs nothing, and we do.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import gpudecode
from bench.inputs import leps
from bench.timing import print_table, race, times
from gpudecode.jobs.index import index
from gpudecode.packed.chunk import span_in_file
from gpudecode.report import Observer
from gpudecode.request.request import Request
from gpudecode.sources import walking

MEMBERS = range(-10, 11)
STEPS = range(0, 18, 3)


def size_of(*paths: Path) -> int:
    files = [file for path in paths for file in (path.rglob("*") if path.is_dir() else [path])]
    return sum(file.stat().st_size for file in files if file.is_file())


def as_whole_ensemble(path: Path, folder: Path) -> Path:
    """The fields of a file of template 4.1, under the labels of every member and of several steps.

    Each member takes the values of the next field, or a compressor would find the same values side by side.
    """
    data = path.read_bytes()
    fields = gpudecode.scan(path)
    parts = [data[16 : fields[0].offset]]
    for step in STEPS:
        for member in MEMBERS:
            for number, field in enumerate(fields):
                product = bytearray(field.product.section)
                product[18:22] = step.to_bytes(4)
                if member:
                    product[34:36] = [2 if member < 0 else 3, abs(member)]
                values = span_in_file(fields[(number + member) % len(fields)])
                parts += [bytes(product), data[values.offset : values.offset + values.length]]
    body = b"".join(parts) + b"7777"
    whole = folder / "whole.bin"
    whole.write_bytes(data[:8] + (16 + len(body)).to_bytes(8) + body)
    return whole


def write_index(files: list[Path], output: Path) -> None:
    observer = Observer()
    index(Request.for_index(files, str(output), {}), observer)
    assert observer.report.ok


def bytes_read_by_index(files: list[Path], output: Path) -> int:
    """What gpudecode reads of the sources. Icechunk's own look at each file adds 512 bytes.

    Python does the scan, as the reads of the walk in C cannot be counted. That takes the same bytes of each field.
    """
    with mock.patch("os.pread", side_effect=os.pread) as pread, mock.patch.object(walking, "IS_BUILT", False):
        write_index(files, output)
    return sum(call.args[1] for call in pread.call_args_list) + 512 * len(files)


def arrays_of(output: Path) -> Iterator[np.ndarray]:
    tree = gpudecode.open(output, allow="/") if output.suffix == ".icechunk" else None
    for name in gpudecode.open(output.with_name("default.zarr")).children:
        group = tree[name] if tree else xr.open_zarr(output, group=name, chunks=None)
        for variable in sorted(group.data_vars):
            yield group[variable].variable.values
            if tree:
                del group[variable]  # or the tree would keep what it has read


def reading(output: Path) -> Callable[[], object]:
    return lambda: sum(array.size for array in arrays_of(output))


def measure(title: str, files: list[Path], folder: Path, rounds: int) -> dict[str, list[str]]:
    default, packed, indexed = (folder / name for name in ("default.zarr", "packed.zarr", "out.icechunk"))
    scratch = folder / "scratch"

    def clear() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir()
        os.sync()

    def process(*arguments: object) -> Callable[[], object]:
        return lambda: subprocess.run(list(map(str, arguments)), check=True, capture_output=True)

    gpudecode.run(files, default)
    gpudecode.run(files, packed, compression="grib")
    read = bytes_read_by_index(files, indexed)
    for expected, *others in zip(arrays_of(default), arrays_of(packed), arrays_of(indexed), strict=True):
        if not all(np.array_equal(expected, other, equal_nan=True) for other in others):
            sys.exit(f"{title}: the values differ")

    command = [sys.executable, "-m", "gpudecode"]
    written = race(
        {
            "default": process(*command, "run", *files, "-o", scratch / "out.zarr"),
            "packed": process(*command, "run", *files, "-o", scratch / "out.zarr", "--compression", "grib"),
            "index": process(*command, "index", *files, "-o", scratch / "out.icechunk"),
            "cp": process("cp", "--reflink=never", *files, scratch),
            "default call": lambda: gpudecode.run(files, scratch / "out.zarr"),
            "packed call": lambda: gpudecode.run(files, scratch / "out.zarr", compression="grib"),
        },
        rounds,
        prepare=clear,
    )
    reads = race({"default": reading(default), "packed": reading(packed), "index": reading(indexed)}, rounds)
    source = size_of(*files)
    return {
        "size": [
            title,
            f"{source / 1e6:,.1f}",
            *(f"{size_of(output) / source:.3f}" for output in (default, packed)),
            f"{size_of(indexed) / source:.3%}",
            f"{read / source:.2%}",
        ],
        "write": [
            title,
            *(f"{written[name]:.2f}" for name in ("default", "packed", "index", "cp")),
            times(written["default"] / written["packed"]),
            times(written["default call"] / written["packed call"]),
            times(written["packed"] / written["cp"]),
        ],
        "read": [
            title,
            *(f"{seconds:.2f}" for seconds in reads.values()),
            *(times(reads["default"] / reads[name]) for name in ("packed", "index")),
        ],
    }


def inputs(files: list[Path], count: int, folder: Path) -> Iterator[tuple[str, list[Path]]]:
    yield f"LEPS, {count} files", leps(count)
    for file in files:
        yield file.name, [file]
        if {field.member for field in gpudecode.scan(file)} == {0}:
            yield "The same as a whole ensemble", [as_whole_ensemble(file, folder)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--leps", type=int, default=6, help="the number of full-size files")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()

    results = []
    with tempfile.TemporaryDirectory() as temporary:
        for title, files in inputs(arguments.files, arguments.leps, Path(temporary)):
            with tempfile.TemporaryDirectory() as folder:
                results.append(measure(title, files, Path(folder), arguments.rounds))
    tables = {
        "size": ("Size, against the sources", ["MB", "Default", "Packed", "Index", "Read by the index"]),
        "write": ("Writing, seconds", ["Default", "Packed", "Index", "cp", "Packed's gain", "As a call", "Against cp"]),
        "read": ("Reading through xarray, seconds", ["Default", "Packed", "Index", "Packed's gain", "The index's"]),
    }
    for key, (title, columns) in tables.items():
        print_table(title, ["Input", *columns], (result[key] for result in results))


if __name__ == "__main__":
    main()
