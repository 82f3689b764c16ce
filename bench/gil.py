"""How much of a job's CPU time holds the GIL, and how much is planning: `python -m bench.gil`. It needs py-spy.

The job has one thread, so that py-spy has a core and nobody waits for the GIL. Imports are left out, as a long job
pays for them once.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench import inputs
from bench.converting import JOBS, OUT, Job, command_of
from bench.timing import print_table

RATE = 1000  # samples a second
TURNS = 3
FILES = {inputs.leps: 7, inputs.meps: 6, inputs.weekly: 2}

# It times the planner's calls, which are what one process does alone however many run the tasks.
_PROGRAM = """
import gc, sys, time
import gpudecode.jobs.run, gpudecode.sinks.table_shards, imagecodecs, pyarrow.parquet
import gpudecode.cli.app, gpudecode.cli.progress, gpudecode.jobs.export, gpudecode.execute.executors
import gpudecode.sinks.csv, gpudecode.sites.files, pyarrow.csv
from gpudecode.archive.planner import Planner
from gpudecode.tuning import tune_process
imagecodecs.blosc_encode(b"warm")
planning = 0

def timed(method):
    def call(*arguments, **options):
        global planning
        start = time.process_time()
        try:
            return method(*arguments, **options)
        finally:
            planning += time.process_time() - start
    return call

def measured_job():
    start = time.process_time()
    if sys.argv[1:]:
        gpudecode.cli.app.app(sys.argv[1:], standalone_mode=False)
    print("seconds", time.process_time() - start, planning)

Planner.plan, Planner.commit = timed(Planner.plan), timed(Planner.commit)
tune_process()
gc.freeze()  # what was imported
measured_job()
"""


def sampled(*arguments: str) -> tuple[float, float, float]:
    """Seconds: of the command's CPU time, of planning, and of the GIL from the start of Python."""
    shutil.rmtree(OUT, ignore_errors=True)
    with tempfile.NamedTemporaryFile() as samples:
        options = ["--gil", "--nonblocking", "--rate", str(RATE), "--format", "raw", "--output", samples.name]
        command = [Path(sys.executable).with_name("py-spy"), "record", *options, "--", sys.executable, "-c", _PROGRAM]
        output = subprocess.run([*command, *arguments], capture_output=True, text=True, check=False).stdout
        held = sum(
            map(int, re.findall(rb" (\d+)\n", samples.read()))
        )  # a stack that was read in motion may hold anything
    if "seconds " not in output or not held:
        sys.exit(f"gpudecode {arguments[:1]} has failed, or py-spy has: {output}")
    total, planning = map(float, output.rpartition("seconds ")[2].split()[:2])
    return total, planning, held / RATE


def measure(job: Job) -> tuple[float, float, float]:
    """Seconds: of CPU time, of the GIL, and of planning."""
    _, _, _, *arguments = command_of(job, job.sources(FILES[job.sources]))
    total, planning, held = sampled(*arguments, "--threads", "1")
    _, _, held_by_imports = sampled()
    return total, held - held_by_imports, planning


def rows() -> Iterator[list[str]]:
    stored = [JOBS[name] for name in ("zarr", "meps", "weekly", "sites", "ensemble", "wind")]
    for job in (*stored, JOBS["sites"]._replace(label="1,000 sites to CSV", suffix="csv")):
        total, held, planning = map(sum, zip(*(measure(job) for _ in range(TURNS)), strict=True))
        yield [job.label, f"{total / TURNS:.1f}", f"{held / total:.1%}", f"{planning / total:.1%}"]


if __name__ == "__main__":
    print_table("Shares of CPU time", ["Job", "CPU seconds", "Holding the GIL", "Planning and committing"], rows())
    shutil.rmtree(OUT, ignore_errors=True)
