"""What a loader with `device=True` costs the host: `python -m bench.gpu_loader_host`.

No GPU is used, and none is timed. A stand-in takes every call and does nothing, so CuPy's own time for the few calls
of a batch is left out. The figures are CPU time of the whole process, once the fields are cached.
"""

import statistics
import time
from collections.abc import Iterable, Iterator
from typing import Any

import gpudecode
from bench.inputs import leps
from bench.replay import replaying
from bench.timing import print_table

CHANNELS = ["t2m", "u10", "v10", "msl", "precipitation_accum", "shortwave_down_avg"]
EPOCHS = 7
WORKS = ((64, 8), (64, 16), (64, 64), (256, 16), (None, 8))  # the crop, and the size of a batch


def microseconds_a_sample(batches: Iterable[Any]) -> float:
    def epoch() -> float:
        start = time.process_time()
        samples = sum(len(batch.member) for batch in batches)
        return 1e6 * (time.process_time() - start) / samples

    epoch()
    return statistics.median(epoch() for _ in range(EPOCHS))


def rows() -> Iterator[list[str]]:
    files = leps(4)
    for crop, batch_size in WORKS:
        options = {"crop": crop, "crops": 16 if crop else 1, "batch_size": batch_size, "shuffle": True}
        on_cpu = microseconds_a_sample(gpudecode.Loader(files, CHANNELS, **options))
        with replaying({}):
            on_device = microseconds_a_sample(gpudecode.Loader(files, CHANNELS, device=True, **options))
        yield [
            f"Crop of {crop}" if crop else "Whole LEPS field",
            str(batch_size),
            f"{on_cpu:,.0f}",
            f"{on_device:,.0f}",
        ]


if __name__ == "__main__":
    header = ["Work", "Batch", "The whole job on the CPU", "The host's part with device=True"]
    print_table(f"Microseconds of the host for a cached sample of {len(CHANNELS)} channels", header, rows())
