"""Decodes parts of fields. It unpacks only the legs that they touch: the points from one waypoint to the next.

A waypoint holds the number of values before it, and the running sums of their differences. The bit position of a
value follows from the group table, which is read again for each call.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import ceil_div
from gpudecode.backends.numpy import packings
from gpudecode.backends.numpy.amounts import combine
from gpudecode.backends.numpy.packings import GroupTable, Integers
from gpudecode.backends.parts import WAYPOINT_SPACING, Parts
from gpudecode.backends.protocol import DamagedDataError, Fault, FieldSum, Normalisation, Packed, packed_bytes
from gpudecode.grib.packing import RUN_LENGTH
from gpudecode.statistics import Values

_LEG_OCTETS = WAYPOINT_SPACING // 8


class KeptMembers:
    """What `NumpyBackend.keep` returns."""

    def __init__(self, members: Sequence[FieldSum], points: int) -> None:
        self.faults: dict[int, Fault] = {}
        self.size = packed_bytes([field for member in members for field in member.fields])
        self._sound: dict[int, tuple[FieldSum, list[_KeptField]]] = {}
        numbers = count()
        for row, member in enumerate(members):
            fields = []
            for field, number in zip(member.fields, numbers, strict=False):
                try:
                    fields.append(_KeptField(field, points))
                except DamagedDataError as error:
                    self.faults[number] = error.fault
            self.size += sum(field.waypoint_bytes for field in fields)
            if len(fields) == len(member.fields):
                self._sound[row] = member, fields

    def decode(self, parts: Parts, out: Any, normalisations: Sequence[Normalisation] = ()) -> list[int]:
        points = parts.decoded_points()
        overflowing = []
        with parts.decoding_for(out) as rows, np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for row, (member, fields) in self._sound.items():
                values = _amount(member, [field.values_at(points) for field in fields])
                if normalisations:
                    values -= np.float32(normalisations[row].mean)
                    values /= np.float32(normalisations[row].deviation)
                rows[row] = values
                if rows.dtype != values.dtype and (np.isinf(rows[row]) & np.isfinite(values)).any():
                    overflowing.append(row)
        return overflowing


def _amount(member: FieldSum, terms: list[Values]) -> Values:
    if len(terms) == 1 and not member.tolerance:
        return terms[0]
    added = len(member.added)
    return combine(terms[:added], terms[added:], member.tolerance)


class _KeptField:
    """One sound field and its waypoints."""

    def __init__(self, field: Packed, points: int) -> None:
        packings.check_marks(field, points)
        self._field = field
        self._points = points
        legs = ceil_div(points, WAYPOINT_SPACING)
        self._marked_before = _marked_before(field, legs)
        groups = field.packing.groups
        order = groups.order if groups and not field.packing.constant else 0
        # Row 0 counts the values that are not missing, and each further row is a running sum.
        self._sums = np.zeros((order + 1, legs + 1 if order else 0), np.int64)
        if order:
            table = self._table()
            for first in range(0, legs, _legs_at_once()):
                self._undo_differences(table, np.arange(first, min(first + _legs_at_once(), legs)), are_new=True)
        else:
            self._decoder()  # which checks the rest

    @property
    def waypoint_bytes(self) -> int:
        return self._marked_before.nbytes + self._sums.nbytes

    def values_at(self, points: Integers) -> Values:
        """The values at some points, which ascend."""
        decode = self._decoder()
        out = np.empty(points.size, np.float32)
        leg_of_point = points // WAYPOINT_SPACING
        touched = leg_of_point[np.append(True, leg_of_point[1:] != leg_of_point[:-1])]
        for first in range(0, touched.size, _legs_at_once()):
            legs = touched[first : first + _legs_at_once()]
            within = slice(leg_of_point.searchsorted(legs[0]), leg_of_point.searchsorted(legs[-1], "right"))
            out[within] = decode(legs)[legs.searchsorted(leg_of_point[within]), points[within] % WAYPOINT_SPACING]
        return out

    def _decoder(self) -> Callable[[Integers], NDArray[Any]]:
        """A function that decodes some legs, into a row for each."""
        packing, data, _ = self._field
        if packing.constant:
            return lambda legs: self._spread(legs, lambda numbers: packing.reference)
        if packing.groups:
            table = self._table()
            return lambda legs: self._decode_groups(table, legs)
        if packing.template == RUN_LENGTH:
            values, counts = packings.runs_of(packing, data)
            ends = np.cumsum(counts)
            return lambda legs: self._spread(legs, lambda numbers: values[ends.searchsorted(numbers, "right")])
        values_of = packings.fixed_width_values(packing, data)
        return lambda legs: self._spread(legs, values_of)

    def _table(self) -> GroupTable:
        packing, data, _ = self._field
        assert packing.groups
        return GroupTable(packing, packing.groups, data)

    def _spread(self, legs: Integers, values_of: Callable[[Integers], Any]) -> NDArray[Any]:
        is_marked, numbers = self._marks(legs)
        values = np.full(is_marked.shape, np.nan)
        values[is_marked] = values_of(numbers)
        return values

    def _decode_groups(self, table: GroupTable, legs: Integers) -> NDArray[Any]:
        integers, is_present = self._undo_differences(table, legs)
        return np.where(is_present, packings.scale(self._field.packing, integers), np.nan)

    def _marks(self, legs: Integers) -> tuple[NDArray[np.bool_], Integers]:
        """Which points of some legs have a packed value, and the numbers of those values."""
        points = legs[:, None] * WAYPOINT_SPACING + np.arange(WAYPOINT_SPACING)
        is_marked = points < self._points
        if self._field.bitmap is None:
            return is_marked, points[is_marked]
        octets = np.frombuffer(self._field.bitmap, np.uint8).take(points[:, ::8] // 8, mode="clip")
        is_marked &= np.unpackbits(octets, axis=1).view(bool)
        numbers = self._marked_before[legs, None] + np.cumsum(is_marked, axis=1) - 1
        return is_marked, numbers[is_marked]

    def _undo_differences(
        self, table: GroupTable, legs: Integers, *, are_new: bool = False
    ) -> tuple[Integers, NDArray[np.bool_]]:
        """The X of some legs, and where they have one. Legs that `are_new` follow the last known waypoint."""
        is_present, numbers = self._marks(legs)
        integers = np.zeros(is_present.shape, np.int64)
        integers[is_present], not_missing = table.unpack(numbers)
        if not_missing is not None:
            is_present[is_present.copy()] = not_missing

        def running_sum(terms: NDArray[Any], waypoints: Integers) -> Integers:
            sums: Integers = np.cumsum(np.where(is_present, terms, 0), axis=1)
            if are_new:
                waypoints[legs + 1] = waypoints[legs[0]] + np.cumsum(sums[:, -1])
            return sums + waypoints[legs, None]

        counts, *levels = self._sums
        if levels:
            places = running_sum(is_present, counts)
            for place, seed in enumerate(table.differences.seeds, 1):
                integers[places == place] = seed
        for level in levels:
            integers = running_sum(integers, level)
        return integers, is_present


def _legs_at_once() -> int:
    return ceil_div(packings.SLAB, WAYPOINT_SPACING)


def _marked_before(field: Packed, legs: int) -> Integers:
    """How many points the bitmap marks before each leg. It is empty if there is no bitmap."""
    if field.bitmap is None:
        return np.zeros(0, np.int64)
    octets = np.frombuffer(field.bitmap, np.uint8, (legs - 1) * _LEG_OCTETS).reshape(-1, _LEG_OCTETS)
    return np.append(0, np.cumsum(np.bitwise_count(octets).sum(axis=1, dtype=np.int64)))
