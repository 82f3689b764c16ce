"""Members that stay packed on the device, from which parts are decoded, normalised and rounded there.

The structure that is written here is declared in channels.cu.
"""

import struct
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from gpudecode.backends.cuda.device import Device, DeviceArray, Stream
from gpudecode.backends.cuda.jobs import Jobs, Table, finishings_for
from gpudecode.backends.cuda.pieces import Piece, Pipeline
from gpudecode.backends.cuda.quantities import Quantity, pack_member
from gpudecode.backends.cuda.resident import Resident, Settling
from gpudecode.backends.cuda.staging import MAX_FIELDS
from gpudecode.backends.cuda.streams import Streams
from gpudecode.backends.cuda.transfers import Upload
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault, FieldSum, Normalisation
from gpudecode.errors import BackendError

_CHANNEL = struct.Struct("<12sI")


class KeptMembers:
    """What `CudaBackend.keep` returns. It holds no memory of the host. A loader makes its own jobs of `resident`."""

    size: int
    faults: dict[int, Fault]
    resident: Resident

    def __init__(
        self, device: Device, streams: Streams, members: Sequence[FieldSum], points: int, *, for_whole_fields: bool
    ) -> None:
        self._device = device
        self._streams = streams
        fields = [field for member in members for field in member.fields]
        if len(fields) > MAX_FIELDS:
            raise BackendError(f"{len(fields)} fields at once; the kernels take at most {MAX_FIELDS}")

        def upload() -> Piece:
            settling = Settling(device, fields, points, for_whole_fields=for_whole_fields)
            are_plain = all(Quantity([member]).is_plain for member in members)
            channels = None if are_plain else Upload(device, _channel_table(members))
            if channels:
                channels.queue()
            settling.queue()
            yield
            self.size = settling.size
            self.faults = settling.faults()
            self.resident = settling.resident(channels.array if channels else None, len(members))

        streams.run_for_keeping(lambda own: self._carry_out(upload(), own))

    def decode(self, parts: Parts, out: DeviceArray, normalisations: Sequence[Normalisation] = ()) -> list[int]:
        count = self.resident.channel_count
        overflowing: list[int] = []

        def write() -> Piece:
            table = Table(self._device, flags=count)
            jobs = Jobs(table)
            jobs.add(self.resident, parts, 0, out.data.ptr, table.add(finishings_for(count, normalisations, out.dtype)))
            jobs.close()
            table.allocate(reads_flags=True)
            rows = self._device.cupy.empty(jobs.row_values, np.float32)
            table.queue_upload()
            jobs.queue_rows(rows)
            jobs.queue_channels(rows)
            table.queue_download()
            yield
            overflowing.extend(table.flags())

        self._streams.run(lambda own: self._carry_out(write(), own))
        return overflowing

    def _carry_out(self, piece: Piece, streams: Sequence[Stream]) -> None:
        Pipeline(self._device, streams).run([1], 1, lambda _: piece)


def _channel_table(members: Sequence[FieldSum]) -> bytes:
    first_rows = accumulate((len(member.fields) for member in members), initial=0)
    return b"".join(_CHANNEL.pack(pack_member(member), row) for member, row in zip(members, first_rows, strict=False))
