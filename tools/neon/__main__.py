"""Holds the NEON kernels to the 64-bit path under qemu-user, and counts their instructions.

Usage: make check-neon ARGS="FILE...". The first fields of each GRIB file are checked and counted too. Counts are no
measure of time. On Debian it needs the packages gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user.
"""

import random
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import gpudecode
from bench.inputs import full_size
from bench.timing import print_table, times
from gpudecode.backends.cpu import CpuBackend
from gpudecode.backends.dispatch import canonical
from gpudecode.backends.protocol import Packed
from gpudecode.grib.packing import CCSDS
from gpudecode.values.loading import load_all
from tests.backends import cases
from tests.support import packer

ROOT = Path(__file__).parents[2]
COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"
FLAGS = ("-std=gnu11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-static", "-pthread")
KERNELS = [path for path in sorted((ROOT / "kernels/cpu").glob("*.c")) if path.stem not in ("arguments", "module")]
RANDOM_INPUTS = 20_000
COUNTED_POINTS = 1 << 21
MEMBERS = 21  # as in the harness

_HEADER = struct.Struct("<d2i18I")

Sized = tuple[int, Packed]  # a field, and the points of its grid


def write_fields(path: Path, fields: Iterable[Sized]) -> Path:
    with path.open("wb") as file:
        for points, (packing, data, bitmap) in fields:
            scaling = (packing.reference, packing.binary_scale, packing.decimal_scale)
            counts = (points, packing.template, packing.size, packing.bits, *(packing.groups or [0] * 10))
            lengths = (len(packing.levels), len(data), bitmap is not None, len(bitmap or b""))
            file.write(_HEADER.pack(*scaling, *counts, *lengths))
            file.writelines([struct.pack(f"<{len(packing.levels)}i", *packing.levels), data, bitmap or b""])
    return path


def built_fields() -> Iterator[Sized]:
    """Every packing, width and scaling at the sizes around each boundary; with and without a bitmap, and damaged."""
    rng = random.Random(0)
    for size in cases.SIZES:
        present = cases.mask(rng, size)
        built = cases.assorted(rng, size)
        for width in range(33):
            codes = [rng.getrandbits(width) for _ in range(size)]
            built.append(packer.simple(codes, width, rng.choice(cases.SCALINGS)))
            integers = cases.weather(rng, size, rng.choice([8000, (1 << 24) - 900]), 1 << min(width, 27))
            built.append(packer.grouped(integers, rng.choice([32, cases.ragged(rng, size)]), width % 3))
            groups = cases.noisy_groups(rng, cases.ragged(rng, size), [0, width], 9)
            built.append(packer.from_groups(groups, management=rng.randint(1, 2), bits=9))
        for case in built:
            yield size, case.packed
            yield size, cases.mutated(rng, case.packed)
            yield len(present), packer.masked(case, present).packed


def first_fields(path: Path) -> list[Sized]:
    """Some fields from all over a file, of about COUNTED_POINTS in all."""
    fields = [field for field in gpudecode.scan(path) if field.packing.template in CpuBackend.templates - {CCSDS}]
    fields = fields[:: max(len(fields) * fields[0].grid.points // COUNTED_POINTS, 1)]
    return [(field.grid.points, canonical(packed)) for field, packed in zip(fields, load_all(fields), strict=True)]


def count_instructions(harness: Path, *arguments: object) -> int:
    """qemu logs each block of code when it translates it, and again whenever it runs it."""
    command = [EMULATOR, "-d", "in_asm,exec,nochain", "-D", "/dev/stdout", harness, *map(str, arguments)]
    lengths: dict[int, int] = {}
    total = 0
    block = None
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for line in process.stdout:
            if line.startswith(b"Trace"):
                total += lengths[int(line.split(b"/")[1], 16)]
            elif line.startswith(b"IN:"):
                block = None
            elif found := re.match(rb"0x([0-9a-f]+):", line):
                if block is None:
                    block = int(found[1], 16)
                    lengths[block] = 0
                lengths[block] += 1
    if process.returncode or not total:
        sys.exit(f"{EMULATOR} has failed, or has logged no instruction")
    return total


def count_row(harness: Path, title: str, work: str, fields: list[Sized]) -> list[str]:
    path = write_fields(harness.with_name("counted"), fields)
    values = sum(points for points, _ in fields) * (MEMBERS if work == "reduce" else 1)
    idle = count_instructions(harness, work, path, "neon", 0)
    portable, neon = (count_instructions(harness, work, path, name, 1) - idle for name in ("portable", "neon"))
    return [title, f"{portable / values:.1f}", f"{neon / values:.1f}", times(portable / neon)]


def main(*files: str) -> None:
    if not (shutil.which(COMPILER) and shutil.which(EMULATOR)):
        sys.exit(__doc__)
    inputs = {"LEPS": first_fields(full_size("leps", 15))} | {
        Path(file).name: first_fields(Path(file)) for file in files
    }
    with tempfile.TemporaryDirectory() as folder:
        harness = Path(folder, "harness")
        sources = [Path(__file__).with_name("harness.c"), *KERNELS]
        subprocess.run([COMPILER, *FLAGS, f"-I{ROOT}/kernels/cpu", *sources, "-lm", "-o", harness], check=True)
        fields = [*built_fields(), *(field for own in inputs.values() for field in own)]
        for check in (["compare", write_fields(Path(folder, "fields"), fields)], ["fuzz", str(RANDOM_INPUTS)]):
            if subprocess.run([EMULATOR, harness, *check], check=False).returncode:
                sys.exit("NEON differs from the 64-bit path")

        member = packer.jma(cases.weather(random.Random(0), 1 << 16), cases.KELVIN).packed
        works = [(f"Decoding {name}", "decode", own) for name, own in inputs.items()]
        works += [("Finding the waypoints of LEPS", "skim", inputs["LEPS"])]
        works += [(f"Decoding {MEMBERS} members to mean, spread and maximum", "reduce", [(1 << 16, member)])]
        rows = (count_row(harness, *work) for work in works)
        print_table("AArch64 instructions for each value", ["Work", "Portable", "NEON", "Ratio"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
