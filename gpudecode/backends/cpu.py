"""The C back end, from kernels/cpu. Each call releases the GIL for its whole batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import Fault, FieldSum, Kept, Normalisation, Packed, packed_bytes
from gpudecode.errors import BackendError
from gpudecode.grib.packing import CCSDS, COMPLEX, DIFFERENCED, IEEE, RUN_LENGTH, SIMPLE
from gpudecode.statistics import Statistic

try:
    import gpudecode.backends._cpu as _cpu
except ImportError as error:
    _LOAD_ERROR: str | None = str(error)
else:
    _LOAD_ERROR = None


def instruction_sets() -> list[str]:
    """The instruction sets that this processor runs, best first; none if the extension was not built."""
    return [] if _LOAD_ERROR else _cpu.instruction_sets()


def reverse_odd_rows(values: NDArray[np.float32]) -> None:
    """Undo alternating rows in a C-contiguous map, in place. It needs the extension."""
    _cpu.reverse_odd_rows(instruction_sets()[0], values, len(values))


class CpuBackend:
    """Decodes fields and takes ensemble statistics with the C kernels, by default in the best instruction set."""

    name = "cpu"
    templates = frozenset({SIMPLE, COMPLEX, DIFFERENCED, IEEE, CCSDS, RUN_LENGTH})
    batch_points = 1 << 20
    working_bytes_a_point = 2
    is_reference = False

    def __init__(self, instruction_set: str | None = None) -> None:
        available = instruction_sets()
        if not available:
            raise BackendError(
                f"the C extension was not built or does not load ({_LOAD_ERROR}); install a C compiler and "
                "Python's headers, then reinstall gpudecode with pip's --force-reinstall --no-cache-dir"
            )
        if instruction_set is not None and instruction_set not in available:
            raise BackendError(f"this processor runs {' and '.join(available)}, not {instruction_set!r}")
        self.instruction_set = instruction_set or available[0]
        self.description = f"C kernels, {self.instruction_set}"

    def decode(self, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
        faults = _cpu.decode(self.instruction_set, tuple(batch), out, threads)
        return _by_index(faults)

    def check(self, batch: Sequence[Packed], points: int) -> dict[int, Fault]:
        """The faults that `decode` would return. It reads tables, bitmaps and CCSDS streams, and no other value."""
        faults = _cpu.check(self.instruction_set, tuple(batch), points)
        return _by_index(faults)

    def decode_parts(self, batch: Sequence[Packed], parts: Parts, out: NDArray[np.float32]) -> dict[int, Fault]:
        with parts.decoding_for(out) as rows:
            faults = _cpu.decode_parts(self.instruction_set, tuple(batch), parts.points, parts.stretches, rows)
        return _by_index(faults)

    def decode_records(
        self, file: tuple[int, int, int], records: NDArray[Any], parts: Parts, out: NDArray[np.float32]
    ) -> bool:
        """As `decode_parts`, for rows of a `FieldTable` whose file is given by `LocalReader.stretch`.

        Returns False, with `out` undefined, if any field cannot be read, has a fault, or is not in `templates`.
        """
        with parts.decoding_for(out) as rows:
            return _cpu.decode_records(self.instruction_set, file, records, parts.points, parts.stretches, rows)

    def keep(self, members: Sequence[FieldSum], points: int, *, for_parts: bool = True) -> Kept:
        return _KeptMembers(self.instruction_set, members, points, for_parts)

    def reduce(
        self,
        members: Sequence[FieldSum],
        statistics: Sequence[Statistic],
        out: NDArray[Any],
        parts: Parts | None = None,
    ) -> bool:
        parts = parts or Parts.whole(out.shape[-1])
        fields, shapes = _flattened(members)
        with parts.decoding_for(out) as rows:
            return _cpu.reduce(
                self.instruction_set, fields, shapes, parts.points, parts.stretches, tuple(statistics), rows
            )

    def summarise(self, members: NDArray[np.float32], statistics: Sequence[Statistic]) -> NDArray[np.float32]:
        """As `statistics.summarise`, for one or more members in a C-contiguous array."""
        out = np.empty((len(statistics), members.shape[1]), np.float32)
        _cpu.summarise(self.instruction_set, members, len(members), tuple(statistics), out)
        return out


class _KeptMembers:
    """What `CpuBackend.keep` returns. The kernels hold the fields' bytes, their opened decoders and waypoints."""

    def __init__(self, instruction_set: str, members: Sequence[FieldSum], points: int, with_waypoints: bool) -> None:
        fields, shapes = _flattened(members)
        self._handle, own_bytes, faults = _cpu.keep(instruction_set, fields, shapes, points, with_waypoints)
        self.size = own_bytes + packed_bytes(fields)
        self.faults = _by_index(faults)

    def decode(self, parts: Parts, out: Any, normalisations: Sequence[Normalisation] = ()) -> list[int]:
        with parts.decoding_for(out) as rows:
            overflows = _cpu.decode_kept(self._handle, parts.stretches, tuple(normalisations), rows)
        return [row for row, has_overflowed in enumerate(overflows) if has_overflowed]


def _by_index(faults: list[tuple[int, int]]) -> dict[int, Fault]:
    return {index: Fault(fault) for index, fault in faults}


def _flattened(members: Sequence[FieldSum]) -> tuple[tuple[Packed, ...], tuple[tuple[int, int, float], ...]]:
    """The kernels take the fields of all members in one row, and are told how many belong to each."""
    fields = tuple(field for member in members for field in member.fields)
    return fields, tuple((len(member.added), len(member.subtracted), member.tolerance) for member in members)
