"""Times a real GPU beside the `cpu` back end, and works out the constants of `--backend auto`.

    python -m bench.gpu FOLDER PART...      FOLDER takes the inputs, which are made once

It ends with status 1 if there is no GPU, or if the GPU's results differ from the CPU's.
"""

import argparse
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray

import gpudecode
from bench.timing import print_table, race, times
from gpudecode.backends import cuda
from gpudecode.backends.cuda.timing import timed_kernels
from gpudecode.execute import gpu_choice
from gpudecode.parallel import usable_cores
from gpudecode.statistics import agree
from gpudecode.tuning import tune_process

DAYS = 4  # each with a run of two steps
CHANNELS = ["t2m", "u10", "v10", "msl", "precipitation_3h", "shortwave_down_avg"]
# The options of each job, behind the constant that says what a GPU spares the host on such a job.
JOBS: dict[str, tuple[str, dict[str, Any]]] = {
    "Zarr": ("SAVED_BY_COMPRESSING", {}),
    "Statistics": ("SAVED_BY_SHRINKING", {"accumulate": "3h", "ensemble": "mean,spread,max,p90"}),
    "Sites": ("SAVED_ON_PARTS", {"points": [(30 + n / 10, 130 + n / 10) for n in range(100)]}),
}
# From the smallest grid to the largest.
GRIDS = ("weekly-japan", "weekly-global", "meps-pressure", "meps-surface", "leps")
LOADERS: dict[str, dict[str, Any]] = {
    "Crops of 64": {"crop": 64, "crops": 16},
    "Crops of 256": {"crop": 256, "crops": 16},
    "Crops of 256, with a formula": {"crop": 256, "crops": 16, "channels": [*CHANNELS[:5], "wind_speed_10m"]},
    "Whole fields": {},
}


class Inputs(NamedTuple):
    folder: Path
    is_small: bool  # coarse samples and one turn, to rehearse on the emulator

    def sample(self, product: str) -> Path:
        folder, unfinished = self.folder / product, self.folder / f"{product}.part"
        size = ["--absent-member", "-9..9"] if self.is_small else ["--full-size"]
        steps = "12h,24h" if product.startswith("weekly") else "3h,6h"
        command = [sys.executable, "-m", "gpudecode", "sample", product, *size, "--lead-time", steps, "-o", unfinished]
        if not folder.exists():
            shutil.rmtree(unfinished, ignore_errors=True)
            runs = [[*command, "--init-time", f"2026-07-{14 + day}T12"] for day in range(1 if self.is_small else DAYS)]
            with ThreadPoolExecutor() as pool:
                list(pool.map(partial(subprocess.run, check=True, stdout=subprocess.DEVNULL), runs))
            unfinished.rename(folder)
        return folder

    @property
    def turns(self) -> int:
        return 1 if self.is_small else 3

    def loader(self, name: str, *, device: bool) -> gpudecode.Loader:
        options = {"channels": CHANNELS, "batch_size": 16, "shuffle": True} | LOADERS[name]
        if self.is_small and "crop" in options:
            options |= {"crop": 8, "crops": 2}
        return gpudecode.Loader(self.sample("leps"), device=device, **options)


class Timing(NamedTuple):
    """One job on both back ends."""

    points: int
    weight: int  # as `auto` counts it: the bytes that are read and the points that are decoded
    cpu: float
    gpu: float


def require(is_right: bool, what: str) -> None:
    if not is_right:
        sys.exit(f"the GPU differs from the CPU on {what}")


def time_job(inputs: Inputs, product: str, job: str, threads: int, *, halved: bool = False) -> Timing:
    files, (_, options) = sorted(inputs.sample(product).iterdir()), JOBS[job]
    source = files[: len(files) // 2] if halved else files
    outputs = {backend: inputs.folder / f"{backend}.zarr" for backend in ("cpu", "cuda")}
    reports = {}

    def convert(backend: str) -> float:
        shutil.rmtree(outputs[backend], ignore_errors=True)
        start = time.perf_counter()
        report = reports[backend] = gpudecode.run(source, outputs[backend], backend=backend, threads=threads, **options)
        require(report.ok and report.backend == backend, f"{job}: {report.failures}")
        return time.perf_counter() - start

    seconds = np.median([list(map(convert, outputs)) for _ in range(inputs.turns)], axis=0)
    same = agree if "ensemble" in options else partial(np.array_equal, equal_nan=True)
    ours, theirs = (xarray.open_groups(path, engine="zarr", cache=False) for path in outputs.values())
    for group, dataset in ours.items():
        for name, array in dataset.data_vars.items():
            require(same(array[-1].values, theirs[group][name][-1].values), f"{job}: {name}")  # of the last run
    points = gpudecode.scan(source)[0].grid.points
    return Timing(points, reports["cpu"].bytes_read + reports["cpu"].fields_decoded * points, *seconds)


def seconds_to_start() -> float:
    """In a new process, once CuPy has the compiled kernels in its cache."""
    code = "import time, gpudecode.backends.cuda as cuda; start = time.perf_counter(); cuda.open_backend(); "
    return float(subprocess.check_output([sys.executable, "-c", code + "print(time.perf_counter() - start)"]))


def show_jobs(inputs: Inputs) -> None:
    usual = min(usable_cores(), 4)
    counts = sorted({usual, *(count for count in (8, 16, 32, 64) if count < usable_cores()), usable_cores()})
    cases = [("leps", job, usual) for job in JOBS] + [("leps", "Zarr", count) for count in counts]
    cases += [(product, "Zarr", usual) for product in GRIDS]
    timings: dict[tuple[str, str, int], Timing] = {}

    def rows() -> Iterator[list[str]]:
        for case in dict.fromkeys(cases):
            points, _, cpu, gpu = timings[case] = time_job(inputs, *case)
            yield [*map(str, case), f"{points:,}", f"{cpu:.2f}", f"{gpu:.2f}", times(cpu / gpu)]

    print_table("Whole jobs, in seconds", ["Input", "Job", "Threads", "Points", "cpu", "cuda", "Faster by"], rows())
    by_grid = sorted(timings[product, "Zarr", usual] for product in GRIDS)
    losing = max((each.points for each in by_grid if each.gpu >= each.cpu), default=0)
    winning = [count for count in counts if timings["leps", "Zarr", count].gpu < timings["leps", "Zarr", count].cpu]
    savings, set_ups = {}, []
    for job, (name, _) in JOBS.items():
        # Two sizes tell what the GPU spares for each unit of weight from what it costs once for each job.
        whole, half = timings["leps", job, usual], time_job(inputs, "leps", job, usual, halved=True)
        slope = max((whole.cpu - whole.gpu - (half.cpu - half.gpu)) / (whole.weight - half.weight), 0)
        savings[name] = f"{slope * usual:.2g}"
        set_ups.append(slope * whole.weight - (whole.cpu - whole.gpu))
    constants = {
        "START_SECONDS": f"{seconds_to_start() + max(set_ups[0], 0):.1f}",
        "FEWEST_POINTS": next((str(each.points) for each in by_grid if each.points > losing), "none: the GPU loses"),
        "MOST_THREADS": f"{max(winning, default=0)}" + " or more" * (usable_cores() in winning),
        **savings,
    }
    table = ([name, str(getattr(gpu_choice, name)), measured] for name, measured in constants.items())
    print_table("The constants of execute/gpu_choice.py", ["Constant", "Is", "Should be, on this machine"], table)


def count_samples(loader: gpudecode.Loader) -> int:
    return sum(len(batch.member) for batch in loader)


def show_loaders(inputs: Inputs) -> None:
    def rows() -> Iterator[list[str]]:
        for name in LOADERS:
            on_cpu, on_gpu = (inputs.loader(name, device=device) for device in (False, True))
            epochs = {"cpu": partial(count_samples, on_cpu), "cuda": partial(count_samples, on_gpu)}
            cold, cached = race(epochs, 1), race(epochs, inputs.turns)
            require(np.allclose(on_gpu[0].values.get(), on_cpu[0].values, rtol=1e-6, atol=0, equal_nan=True), name)
            samples = on_cpu.samples * on_cpu.crops
            for state, seconds in (("first epoch", cold), ("cached", cached)):
                rates = (f"{samples / seconds[backend]:,.0f}" for backend in epochs)
                yield [f"{name}, {state}", *rates, times(seconds["cpu"] / seconds["cuda"])]

    print_table(
        f"The loader: samples of {len(CHANNELS)} channels a second", ["Work", "cpu", "cuda", "Faster by"], rows()
    )


def show_kernels(inputs: Inputs) -> None:
    source, output = max(inputs.sample("leps").iterdir()), inputs.folder / "timed.zarr"
    on_gpu = {"backend": "cuda", "threads": 1, "overwrite": True}
    works: dict[str, Callable[[], object]] = {
        job: partial(gpudecode.run, source, output, **on_gpu, **options | {"accumulate": None})
        for job, (_, options) in JOBS.items()
    }
    for name in ("Crops of 256", "Whole fields"):
        works[f"{name}, one cached batch"] = partial(inputs.loader(name, device=True).__getitem__, 0)

    def rows() -> Iterator[list[str]]:
        for name, work in works.items():
            work()  # which loads the kernels' code, and fills a loader's cache
            with timed_kernels(cuda.open_backend().device) as seconds:
                work()
            for kernel in sorted(seconds, key=seconds.__getitem__, reverse=True):
                yield [name, kernel, f"{1e6 * seconds[kernel]:,.0f}", f"{seconds[kernel] / sum(seconds.values()):.0%}"]

    print_table(
        "Kernels, timed by events. A job is of one LEPS file", ["Work", "Kernel", "Microseconds", "Share"], rows()
    )


PARTS = {"kernels": show_kernels, "jobs": show_jobs, "loaders": show_loaders}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    arguments = parser.parse_args()
    tune_process()
    try:
        print(f"{cuda.open_backend().description}, beside {usable_cores()} cores")
    except gpudecode.BackendError as error:
        sys.exit(f"no GPU has run: {error}")
    for part in arguments.parts:
        PARTS[part](Inputs(arguments.folder, is_small=False))


if __name__ == "__main__":
    main()
