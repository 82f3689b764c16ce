"""Cuts a call into pieces and keeps several in flight, so that uploads, kernels and downloads overlap.

A piece is a generator. It yields whenever it has queued work that must be done before it goes on, and
so keeps the buffers of that work alive. It is made of steps: objects whose constructor allocates and may
raise MemoryError, and whose `queue` method neither allocates nor waits. A piece constructs its steps
before it queues any, so that running out of memory never leaves work half queued.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from gpudecode.backends.cuda.device import Device, Stream

Piece = Iterator[None]

_ENDED = object()


class _InFlight(NamedTuple):
    piece: Piece
    stream: Stream
    done: Any  # an event behind what it has queued


class Pipeline:
    """The pieces of one call. Each has a stream to itself, so none waits for another on the device."""

    def __init__(self, device: Device, streams: Sequence[Stream]) -> None:
        self._device = device
        self._idle = deque(streams)
        self._in_flight: deque[_InFlight] = deque()

    def run(self, sizes: Sequence[int], limit: int, piece_of: Callable[[slice], Piece]) -> None:
        """Work through some items. A piece gets neighbours whose sizes add up to the limit at most, or just one."""
        start = 0
        while start < len(sizes) or self._in_flight:
            if start < len(sizes) and self._idle:
                items = _next_items(sizes, start, limit)
                try:
                    self._advance(piece_of(items), self._idle[0])
                except MemoryError:
                    if items.stop - start == 1 and not self._in_flight:
                        raise
                    limit = sum(sizes[items]) // 2
                else:
                    self._idle.popleft()
                    start = items.stop
                    continue
            if self._in_flight:
                self._resume_oldest()

    def _resume_oldest(self) -> None:
        piece, stream, done = self._in_flight.popleft()
        done.synchronize()
        if not self._advance(piece, stream):
            self._idle.append(stream)

    def _advance(self, piece: Piece, stream: Stream) -> bool:
        """Let a piece go on until it has to wait, and return whether it does."""
        with stream:
            if next(piece, _ENDED) is _ENDED:
                return False
        self._in_flight.append(_InFlight(piece, stream, stream.record(self._device.event())))
        return True


def _next_items(sizes: Sequence[int], start: int, limit: int) -> slice:
    stop = start + 1
    total = sizes[start]
    while stop < len(sizes) and total + sizes[stop] <= limit:
        total += sizes[stop]
        stop += 1
    return slice(start, stop)
