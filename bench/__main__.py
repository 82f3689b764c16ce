"""Runs the benchmarks and prints Markdown tables. Inputs are kept in bench/data, about 8 GB. Linux only."""

import argparse
import compileall
import platform
import re
from importlib.metadata import version
from pathlib import Path

import gpudecode
from bench import chart, converting, decoding, edition1, everyday, inputs, peers, places, valid_time
from gpudecode.backends.cpu import CpuBackend
from gpudecode.parallel import usable_cores

PARTS = (
    "decode",
    "small",
    "grib1",
    "threads",
    "everyday",
    "start",
    "year",
    "areas",
    "neighbourhood",
    *converting.JOBS,
    "memory",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="real GRIB2 files to time beside the samples")
    parser.add_argument(
        "--as-runs", nargs=2, action="append", default=[], metavar=("FILE", "N"), help="take sites from N runs of it"
    )
    parser.add_argument("--only", default=",".join(PARTS), help=f"some of {', '.join(PARTS)}")
    parser.add_argument(
        "--rounds", type=int, default=5, help="turns for each decoder; whole processes take three at most"
    )
    parser.add_argument("--radar", type=Path, metavar="FILE", help="a file of JMA's 250 m radar, to time it too")
    parser.add_argument("--chart", type=Path, help="draw the README's chart into this file")
    options = parser.parse_args()
    parts = options.only.split(",")
    if not set(parts) <= set(PARTS) or (options.chart and not {"decode", "everyday"} <= set(parts)):
        parser.error(f"--only takes some of {', '.join(PARTS)}, and --chart needs decode and everyday")
    if options.chart and not peers.has_wgrib2():
        parser.error("--chart needs wgrib2 on the PATH")

    compileall.compile_dir(Path(gpudecode.__file__).parent, quiet=1)  # as pip does for the peers
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = f"{processor[1] if processor else platform.machine()}, {usable_cores()} cores"
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "eccodes", "gribberish", "cfgrib", "zarr", "pyarrow")
    )
    print(f"{machine}, {CpuBackend().instruction_set}; Python {platform.python_version()}, {packages}")
    if not peers.has_wgrib2():
        print("wgrib2 is not on the PATH, so the fastest peer may be missing, and the everyday jobs are left out")
    decoding.keep_memory()
    process_rounds = min(options.rounds, 3)
    as_runs = {Path(file): int(runs) for file, runs in options.as_runs}
    if "everyday" in parts and peers.has_wgrib2():
        job_ratios = everyday.against_wgrib2(as_runs, options.rounds)
    if "start" in parts:
        everyday.start_up(next(iter(as_runs), None) or inputs.full_size("msm", 3), options.rounds)
    if "year" in parts:
        valid_time.against_latest(process_rounds)
    if "areas" in parts:
        places.areas_against_a_script(process_rounds)
    if "neighbourhood" in parts:
        places.neighbourhoods(process_rounds)
    if options.radar:
        places.radar(options.radar, process_rounds)
    if "decode" in parts:
        real = {inputs.title_of(path): path for path in options.files}
        if len(real) < len(options.files):
            real = {f"real {path.name}": path for path in options.files}
        decoding_ratios = decoding.one_thread(real | decoding.jma_inputs(), options.rounds)
        decoding.new_memory(options.rounds)
    if "small" in parts:
        decoding.small_fields(options.rounds)
    if "grib1" in parts:
        edition1.against_eccodes(options.rounds)
    if "threads" in parts:
        decoding.two_threads(options.rounds)
    if jobs := [name for name in converting.JOBS if name in parts]:
        converting.against_baselines(jobs, process_rounds)
    if "memory" in parts:
        converting.peak_memory()
        everyday.peak_memory(as_runs)
    if options.chart:
        chart.draw(decoding_ratios, job_ratios, machine, options.chart)


main()
