"""From the numbers of fields at an extraction's points to their values at its places, by what the numbers mean."""

from collections.abc import Sequence

import numpy as np

from gpudecode.grib.field import Field
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.model.layout import Group
from gpudecode.products.extraction import Extraction
from gpudecode.statistics import Values
from gpudecode.values.arrangement import equal_stretches

_NOT_LINEAR = (ValueKind.ANGLE, ValueKind.CATEGORY)


class Resampler:
    """For the fields of one group. Each method takes a row for each field, and the fields' `keys_of`."""

    def __init__(self, group: Group, extraction: Extraction) -> None:
        self._extraction = extraction
        of_fields = [series for series in group.series.values() if not series.derived]
        self._floors = {series.key: series.floor for series in of_fields if series.floor is not None}
        self._kinds = {series.key: series.kind for series in of_fields if series.kind in _NOT_LINEAR}
        self.is_plain = not (self._floors or (self._kinds and extraction.is_resampled))

    def keys_of(self, fields: Sequence[Field]) -> list[str]:
        """The key of each field's variable; none at all if every field is treated alike."""
        return [] if self.is_plain else [field.product.variable.key for field in fields]

    def mask(self, rows: Values, keys: Sequence[str]) -> None:
        """Replace the codes for "no value" by NaN."""
        for row, key in zip(rows, keys, strict=False):
            if key in self._floors:
                row[row < self._floors[key]] = np.nan

    def resample(self, taken: Values, keys: Sequence[str], out: Values) -> None:
        """Write the values at the places into `out`. `taken` is spoiled."""
        assert self._extraction.points is not None
        self.mask(taken, keys)
        taken = taken.reshape(len(taken), *self._extraction.points.shape)
        kinds = [self._kinds.get(key, ValueKind.CONTINUOUS) for key in keys] or [ValueKind.CONTINUOUS] * len(taken)
        with np.errstate(all="ignore"):  # the row of a field with a fault holds anything
            for kind, rows in equal_stretches(kinds):
                out[rows] = self._extraction.from_points(taken[rows], kind)
