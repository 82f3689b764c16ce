"""The Zarr codec `gpudecode.grib`. zarr-python finds it through an entry point, wherever gpudecode is installed."""

import asyncio
from dataclasses import dataclass
from math import prod
from typing import Any, NoReturn, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from gpudecode.errors import UsageError
from gpudecode.grib.limits import MAX_POINTS
from gpudecode.packed.chunk import decode_chunk
from gpudecode.packed.configuration import CODEC_NAME, Configuration, PackedError

_POINTS_WORTH_A_THREAD = 1 << 18  # a smaller field is decoded sooner than it is handed over


@dataclass(frozen=True)
class GribCodec(ArrayBytesCodec):
    """Decodes chunks that are packed GRIB2 fields. It cannot encode: only gpudecode writes them, by copying."""

    configuration: Configuration

    is_fixed_size = False

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(Configuration.from_json(data.get("configuration")))

    def to_dict(self) -> dict[str, Any]:
        return self.configuration.to_json()

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError  # which is how a codec tells zarr-python that its chunks vary in size

    def _decode_sync(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        _check_is_one_field(chunk_spec)
        chunk = np.ascontiguousarray(chunk_data.as_numpy_array()).data.cast("B")
        values = decode_chunk(chunk, self.configuration, chunk_spec.shape)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(values)

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        if prod(chunk_spec.shape) < _POINTS_WORTH_A_THREAD:
            return self._decode_sync(chunk_data, chunk_spec)
        return await asyncio.to_thread(self._decode_sync, chunk_data, chunk_spec)

    def _encode_sync(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> NoReturn:
        raise UsageError(
            f"the codec {CODEC_NAME} only reads. To write these values with xarray, call drop_encoding() first; "
            "to convert the store, give it to gpudecode run"
        )

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> NoReturn:
        self._encode_sync(chunk_data, chunk_spec)


def _check_is_one_field(chunk: ArraySpec) -> None:
    if not chunk.shape or prod(chunk.shape[:-2]) != 1 or not 0 < prod(chunk.shape) <= MAX_POINTS:
        raise PackedError(f"a chunk of {CODEC_NAME} is one field of up to {MAX_POINTS:,} points, not {chunk.shape}")
    if chunk.dtype.to_native_dtype() != np.float32:
        raise PackedError(f"a chunk of {CODEC_NAME} has the type float32, not {chunk.dtype.to_native_dtype()}")
