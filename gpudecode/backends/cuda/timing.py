"""Times kernels on the device's own clock, so that no time of Python's is in the figures."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from gpudecode.backends.cuda.device import Device

_MOST_SECONDS_HELD = 1.0  # a first launch may wait for the device itself, to load its code


@contextmanager
def timed_kernels(device: Device) -> Iterator[dict[str, float]]:
    """The seconds of each kernel that is launched in the block, by its name. The kernels run one at a time.

    An idle stream would reach the first event before Python has made the launch. So the stream is held back until the
    kernel and both its events are queued.
    """
    cuda = device.cupy.cuda
    seconds: dict[str, float] = defaultdict(float)
    one_at_a_time = threading.Lock()

    @contextmanager
    def between_events(kernel: str) -> Iterator[None]:
        stream, is_queued = cuda.get_current_stream(), threading.Event()
        with one_at_a_time:
            stream.launch_host_func(is_queued.wait, _MOST_SECONDS_HELD)
            try:
                start = stream.record(cuda.Event())
                yield
                end = stream.record(cuda.Event())
            finally:
                is_queued.set()
            device.wait_for(end)
            seconds[kernel] += cuda.get_elapsed_time(start, end) / 1000

    device.around_launch = between_events
    try:
        yield seconds
    finally:
        device.around_launch = nullcontext
