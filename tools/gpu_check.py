"""Tests and times everything on a GPU, in under ten minutes. It fails unless a GPU has run and every step has passed.

    python -m tools.gpu_check check FOLDER     leaves a log of each step in FOLDER; `make check-gpu` runs this

For a machine without network, from the root of the checkout:

    python -m tools.gpu_check pack                   where pip works: fills build/offline
    build/offline/offline-gpu-check check FOLDER     on that machine, with the checkout and build/offline

That machine needs x86-64 Linux, gcc, compute-sanitizer, and Python 3.12 with its headers, CuPy, NumPy, SciPy, PyTorch,
pytest, pytest-xdist, hypothesis, aiohttp, attrs, certifi, fsspec, pyarrow, PyYAML, rich, typer and xarray.
This module imports none of them, so that it can say which step fails without one.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
OFFLINE = ROOT / "build" / "offline"
MOST_SECONDS = 570
SANITIZERS = ("memcheck", "racecheck", "synccheck", "initcheck")
# What that machine lacks, with all that these need. Later releases of ecCodes bring far larger libraries.
WHEELS = [
    "cffi==2.1.1",
    "donfig==0.8.1.post1",
    "eccodes==2.42.0",
    "findlibs==0.1.5",
    "google-crc32c==1.9.1",
    "imagecodecs==2026.11.11",
    "msgspec==0.23.0",
    "numcodecs==0.17.1",
    "pycparser==3.12",
    "pyproj==3.7.2",
    "setuptools==84.2.1",
    "tzdata==2026.6",
    "zarr==3.4.2",
]
REAL_FILES = ("*MEPS*.0-20", "gfs.f75f31b.grb", "ds.maxt.bin")  # of the corpus, which the GPU's tests read

_LAUNCHER = '#!/bin/sh\nexec python3 -m tools.gpu_check --offline "$@"\n'
_TAIL_LINES = 40
# A build that fails is silent, and so is doctor's status without a GPU.
_READY = """
import sys, gpudecode.backends._cpu, gpudecode.backends.cuda
try:
    print(gpudecode.backends.cuda.open_backend().description)
except gpudecode.BackendError as error:
    sys.exit(f"no GPU has run: {error}")
"""
# CuPy's pool would hide an access beyond an array. Opening the back end runs every kernel, and a loader adds its own.
_UNDER_SANITIZER = """
import sys, cupy, gpudecode
cupy.cuda.set_allocator(None)
for crop in (None, 20):
    list(gpudecode.Loader(sys.argv[1], ["t2m", "tp_3h", "si10"], member=[0, 1], crop=crop, batch_size=3, device=True))
"""


class Step(NamedTuple):
    name: str
    seconds: int  # at most
    commands: list[list[str | Path]]
    folder: Path = ROOT  # in which they run
    is_needed_by_the_rest: bool = False


def steps(work: Path, *, is_offline: bool) -> list[Step]:
    """The most telling come first, in case the time runs out."""
    python: list[str | Path] = [sys.executable]
    install = [*python, "-m", "pip", "install", "--no-index", "--no-deps", "--no-compile", "--target", work / "site"]
    build = [[*install, *sorted(OFFLINE.glob("*.whl"))], [*python, "setup.py", "--quiet", "build_ext", "--inplace"]]
    ready = [*python, "-c", _READY]
    command = [*python, "-m", "gpudecode"]
    sample = [*command, "sample", "leps", "--lead-time", "3h,6h", "-o", work / "coarse"]
    sanitize = ["compute-sanitizer", "--error-exitcode=1", "--report-api-errors=no", "--print-limit=20"]
    sanitizers = [
        [*sanitize, f"--tool={tool}", *python, "-c", _UNDER_SANITIZER, work / "coarse"] for tool in SANITIZERS
    ]
    workers = str(min(os.cpu_count() or 1, 6))
    bench = [*python, "-m", "bench.gpu", work / "bench"]
    return [
        Step("start", 150, [*build * is_offline, ready, ["nvidia-smi"]], is_needed_by_the_rest=True),
        Step("tests", 180, [[*python, "-m", "pytest", "-m", "gpu", "-q", "-n", workers, "-p", "no:cacheprovider"]]),
        Step("sanitizer", 120, [sample, *sanitizers]),
        Step("loaders", 120, [[*bench, "kernels", "loaders"]]),
        Step("jobs", 240, [[*bench, "jobs"]]),
        Step("training", 60, [[*python, ROOT / "examples" / "train.py", "--device"]], folder=work),
        Step("doctor", 60, [[*command, "doctor", "--benchmark"]]),
    ]


def carry_out(step: Step, log: Path, deadline: float, environment: dict[str, str]) -> str:
    """Returns why the step has failed, or nothing. One failed command does not stop the others."""
    deadline = min(deadline, time.monotonic() + step.seconds)
    faults = []
    with log.open("w") as file:
        for command in step.commands:
            output = {"stdout": file, "stderr": subprocess.STDOUT}
            try:
                process = subprocess.Popen(command, cwd=step.folder, env=environment, start_new_session=True, **output)
                if status := process.wait(max(deadline - time.monotonic(), 0)):
                    faults.append(f"status {status}")
            except FileNotFoundError:
                faults.append(f"{command[0]} is not installed")
            except (subprocess.TimeoutExpired, KeyboardInterrupt) as reason:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                if isinstance(reason, KeyboardInterrupt):
                    raise
                return "out of time"
    return ", ".join(dict.fromkeys(faults))


def check(folder: Path, *, is_offline: bool) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + MOST_SECONDS
    outcomes = []
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        for step in steps(work, is_offline=is_offline):
            start, log = time.monotonic(), folder / f"{step.name}.log"
            fault = carry_out(step, log, deadline, environment_for(work, is_offline=is_offline))
            print(
                f"\n# {step.name}", *log.read_text(errors="replace").splitlines()[-_TAIL_LINES:], sep="\n", flush=True
            )
            outcomes.append((step.name, fault, time.monotonic() - start))
            if fault and step.is_needed_by_the_rest:
                break
    print()
    for name, fault, seconds in outcomes:
        print(f"{name}: {f'FAILED ({fault})' if fault else 'ok'}, {seconds:.0f} s")
    return not any(fault for _, fault, _ in outcomes)


def environment_for(work: Path, *, is_offline: bool) -> dict[str, str]:
    # JAX would take three quarters of the GPU's memory from the other tests.
    environment = os.environ | {"PYTHONUNBUFFERED": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if is_offline:
        if not (work / "gpudecode_kernels").exists():
            (work / "gpudecode_kernels").symlink_to(ROOT / "kernels" / "cuda")
        paths = [ROOT, work, work / "site", *filter(None, [os.environ.get("PYTHONPATH")])]
        environment |= {"PYTHONPATH": os.pathsep.join(map(str, paths)), "GPUDECODE_CORPUS": str(OFFLINE / "corpus")}
    return environment


def pack() -> None:
    shutil.rmtree(OFFLINE, ignore_errors=True)
    (OFFLINE / "corpus").mkdir(parents=True)
    platforms = [f"--platform={name}_x86_64" for name in ("manylinux_2_28", "manylinux2014")]
    download = ["download", "--quiet", "--no-deps", "--only-binary=:all:", "--python-version=3.12", *platforms]
    subprocess.run([sys.executable, "-m", "pip", *download, "--dest", OFFLINE, *WHEELS], check=True)
    if corpus := os.environ.get("GPUDECODE_CORPUS"):
        for path in (path for pattern in REAL_FILES for path in Path(corpus).glob(pattern)):
            shutil.copyfile(path, OFFLINE / "corpus" / path.name)
    (OFFLINE / "offline-gpu-check").write_text(_LAUNCHER)
    (OFFLINE / "offline-gpu-check").chmod(0o755)
    print(f"{OFFLINE}: {sum(path.stat().st_size for path in OFFLINE.rglob('*')) / 2**20:.0f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--offline", action="store_true", help="build the checkout, and use the packed wheels")
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("pack")
    actions.add_parser("check").add_argument("folder", type=Path)
    arguments = parser.parse_args()
    if arguments.action == "pack":
        pack()
    elif not check(arguments.folder, is_offline=arguments.offline):
        sys.exit(1)


if __name__ == "__main__":
    main()
