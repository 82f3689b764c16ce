"""Members that stay packed on the device, from which parts are decoded, normalised and rounded there.

The structure that is written here is declared in channels.cu.
"""

import struct
from collections.abc import Sequence

import numpy as np

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.cuda.device import THREADS, Device, DeviceArray, Stream
from gpudecode.backends.cuda.partial import Resident, Waypointing, stretch_table
from gpudecode.backends.cuda.pieces import Piece, Pipeline
from gpudecode.backends.cuda.quantities import pack_member
from gpudecode.backends.cuda.staging import MAX_FIELDS
from gpudecode.backends.cuda.streams import Streams
from gpudecode.backends.cuda.transfers import Download, Upload
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault, FieldSum, Normalisation, Packed
from gpudecode.errors import BackendError

_CHANNEL = struct.Struct("<12sIIff")
_FLAG_BYTES = 4


class KeptMembers:
    """What `CudaBackend.keep` returns. It holds no memory of the host but a few numbers for each member."""

    size: int
    faults: dict[int, Fault]
    _resident: Resident

    def __init__(self, device: Device, streams: Streams, members: Sequence[FieldSum], points: int) -> None:
        self._device = device
        self._streams = streams
        self._members: list[tuple[bytes, int]] = []  # as the kernel takes each, and the row of its first field
        fields: list[Packed] = []
        for member in members:
            self._members.append((pack_member(member), len(fields)))
            fields += member.fields
        self._field_count = len(fields)
        if len(fields) > MAX_FIELDS:
            raise BackendError(f"{len(fields)} fields at once; the kernels take at most {MAX_FIELDS}")

        def upload() -> Piece:
            waypointing = Waypointing(device, fields, points)
            waypointing.queue()
            yield
            self.size = waypointing.size
            self.faults = waypointing.faults()
            self._resident = waypointing.resident

        streams.run_for_keeping(lambda own: self._carry_out(upload(), own))

    def decode(self, parts: Parts, out: DeviceArray, normalisations: Sequence[Normalisation] = ()) -> list[int]:
        device = self._device
        count = len(self._members)
        overflowing: list[int] = []

        def write() -> Piece:
            stretches = Upload(device, stretch_table(parts).tobytes())
            channels = Upload(device, self._channel_table(normalisations))
            flags = Upload(device, bytes(_FLAG_BYTES * count))
            is_ordered = parts.order is not None
            order = Upload(device, np.asarray(parts.order if is_ordered else 0, np.uint32).tobytes())
            rows = device.cupy.empty((self._field_count, parts.decoded), np.float32)
            returned_flags = Download(device, flags.array)
            for table in (stretches, channels, flags, order):
                table.queue()
            self._resident.queue_writing(device, stretches.array, rows)
            inputs = (channels.array, rows, parts.decoded, order.array, is_ordered)
            outputs = (parts.size, out.dtype == np.float16, out, flags.array)
            device.launch("write_channels", (ceil_div(parts.size, THREADS), count), *inputs, *outputs)
            returned_flags.queue()
            yield
            overflowing.extend(np.flatnonzero(returned_flags.arrived.view(np.uint32)).tolist())

        self._streams.run(lambda own: self._carry_out(write(), own))
        return overflowing

    def _carry_out(self, piece: Piece, streams: Sequence[Stream]) -> None:
        Pipeline(self._device, streams).run([1], 1, lambda _: piece)

    def _channel_table(self, normalisations: Sequence[Normalisation]) -> bytes:
        numbers = normalisations or [Normalisation(0, 1)] * len(self._members)
        return b"".join(
            _CHANNEL.pack(*member, bool(normalisations), *own)
            for member, own in zip(self._members, numbers, strict=True)
        )
