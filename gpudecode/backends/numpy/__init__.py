"""The reference back end."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.numpy.kept import KeptMembers
from gpudecode.backends.numpy.packings import decode_field
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import DamagedDataError, Fault, FieldSum, Kept, Packed
from gpudecode.grib.packing import COMPLEX, DIFFERENCED, IEEE, RUN_LENGTH, SIMPLE


class NumpyBackend:
    """Decodes with NumPy alone. It is the reference for the other back ends, and the fallback where none works."""

    name = "numpy"
    description = f"NumPy {np.__version__}"
    templates = frozenset({SIMPLE, COMPLEX, DIFFERENCED, IEEE, RUN_LENGTH})
    batch_points = 1 << 20
    working_bytes_a_point = 56
    is_reference = True

    def decode(self, batch: Sequence[Packed], out: NDArray[Any], threads: int = 1) -> dict[int, Fault]:
        faults = {}
        for index, field in enumerate(batch):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    decode_field(field, out[index])
            except DamagedDataError as error:
                faults[index] = error.fault
        return faults

    def decode_parts(self, batch: Sequence[Packed], parts: Parts, out: NDArray[np.float32]) -> dict[int, Fault]:
        kept = self.keep([FieldSum([field]) for field in batch], parts.points)
        kept.decode(parts, out)
        return kept.faults

    def keep(self, members: Sequence[FieldSum], points: int, *, for_parts: bool = True) -> Kept:
        return KeptMembers(members, points)
