"""Runs the benchmarks and prints Markdown tables. Inputs are kept in bench/data, about 2 GB. Linux only."""

import argparse
import compileall
import platform
import re
from importlib.metadata import version
from pathlib import Path

import gpudecode
from bench import chart, converting, decoding
from gpudecode.backends.cpu import CpuBackend
from gpudecode.parallel import usable_cores

PARTS = ("decode", "small", "threads", *converting.JOBS, "memory")


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="real GRIB2 files to time beside the samples")
    parser.add_argument("--only", default=",".join(PARTS), help=f"some of {', '.join(PARTS)}")
    parser.add_argument(
        "--rounds", type=int, default=5, help="turns for each decoder; whole processes take three at most"
    )
    parser.add_argument("--chart", type=Path, help="draw the README's chart into this file")
    options = parser.parse_args()
    parts = options.only.split(",")
    if not set(parts) <= set(PARTS) or (options.chart and "decode" not in parts):
        parser.error(f"--only takes some of {', '.join(PARTS)}, and --chart needs decode")

    compileall.compile_dir(Path(gpudecode.__file__).parent, quiet=1)  # as pip does for the peers
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = f"{processor[1] if processor else platform.machine()}, {usable_cores()} cores"
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "eccodes", "gribberish", "cfgrib", "zarr", "pyarrow")
    )
    print(f"{machine}, {CpuBackend().instruction_set}; Python {platform.python_version()}, {packages}")
    decoding.keep_memory()
    if "decode" in parts:
        rates = decoding.one_thread(decoding.jma_inputs() | {path.name: path for path in options.files}, options.rounds)
        decoding.new_memory(options.rounds)
    if "small" in parts:
        decoding.small_fields(options.rounds)
    if "threads" in parts:
        decoding.two_threads(options.rounds)
    jobs = [name for name in converting.JOBS if name in parts]
    ratios = converting.against_baselines(jobs, min(options.rounds, 3)) if jobs else {}
    if "memory" in parts:
        converting.peak_memory()
    if options.chart:
        chart.draw(rates["LEPS"], ratios, machine, options.chart)


main()
