"""Refuses a table in which an unread column may hold minutes or seconds, so that no angle is silently truncated."""

import re
from collections.abc import Sequence

from gpudecode.errors import UsageError
from gpudecode.sites.angle_columns import PartColumns
from gpudecode.sites.angles import PART_NAMES, SIXTY
from gpudecode.sites.column_clues import (
    is_half_or_more,
    is_other_quantity,
    is_whole_in,
    leading_number,
    next_column,
)
from gpudecode.sites.site import AXES, LATITUDE, LONGITUDE, Axis
from gpudecode.sites.table import Table
from gpudecode.sites.titles import ID_KEYS, NAME_KEYS, Part

_OTHER_AXIS = {LATITUDE: LONGITUDE, LONGITUDE: LATITUDE}
# A title made only of these words, such as `min2` or `minutes north`, may mean minutes or seconds.
_SMALL_UNITS = {
    "minutes": re.compile(r"(arc)?(mins?|minut\w*)|[緯経]?分秒?"),
    "seconds": re.compile(r"(arc)?(secs?|se[ckg][ou]nd\w*)|[緯経]?秒"),
}
_BESIDE_SMALL_UNIT = re.compile("arc|of|north|south|east|west|[nsewxy]|[北南東西]")


def check_nothing_may_be_minutes(table: Table, parts: PartColumns) -> None:
    """Refuse a column that was not taken for minutes or seconds, but may hold them.

    A column of plausible numbers is suspect if its title hints at the unit, or if such a column follows both angles.
    """
    taken = [*parts[LATITUDE], *parts[LONGITUDE], *table.titled(NAME_KEYS + ID_KEYS)]
    spare = [
        column for column in range(len(table.titles)) if column not in taken and not is_other_quantity(table, column)
    ]
    for axis in AXES:
        own = parts[axis]
        other = parts[_OTHER_AXIS[axis]]
        if len(own) == len(PART_NAMES):
            continue
        other_next = next_column(table, other)
        other_may_go_on = other_next in spare and _fits_after(table, other, other_next)
        other_goes_on = other_may_go_on or len(other) > len(own)
        own_next = next_column(table, own)
        for column in spare:
            title = table.titles[column]
            is_hinted = _hints_at(table, column, PART_NAMES[len(own)]) or (column == own_next and title.is_blank)
            is_paired = other_goes_on and (is_hinted or column == own_next)
            is_suspect = is_paired or (is_hinted and _fits_after(table, other, column))
            if is_suspect and _fits_after(table, own, column) and not _is_all_zero(table, column):
                raise _doubt(table, axis, own, column)


def _doubt(table: Table, axis: Axis, own: Sequence[int], column: int) -> UsageError:
    unit = PART_NAMES[len(own)]
    suffix = unit[:3]
    return UsageError(
        f"{table.place}: the {axis.name} is in whole {PART_NAMES[len(own) - 1]}, and {table.label(column)} may hold "
        f"{unit}. Head the columns of {unit} lat_{suffix} and lon_{suffix}; if it holds something else, remove it"
    )


def _hints_at(table: Table, column: int, unit: str) -> bool:
    """Whether a title suggests minutes or seconds, or some other part of a coordinate."""
    title = table.titles[column]
    if title.axis or title.mentions_axis:
        return not title.is_angle
    if title.words == {unit[0]}:  # one column headed `m` is metres, but two may be minutes
        return sum(other.words == title.words for other in table.titles) > 1
    words = {word for word in title.words if not _BESIDE_SMALL_UNIT.fullmatch(word)}
    if not words:
        return title.part is Part(unit)  # the title is only the unit's mark
    return all(_SMALL_UNITS[unit].fullmatch(word) for word in words)


def _fits_after(table: Table, own: Sequence[int], column: int) -> bool:
    """Whether a column mostly has numbers that could be minutes or seconds, in rows whose last part is whole."""
    title = table.titles[column]
    may_be_packed = column == own[-1] + 1 and (title.mentions_axis or "分秒" in title.words)
    rows = [row for row in table.rows if row.cell(column)]
    sizes = [leading_number(row, column) for row in rows if is_whole_in(row, own[-1])]
    fitting = [size for size in sizes if size is not None and (size <= SIXTY or may_be_packed)]
    return is_half_or_more(fitting, rows)


def _is_all_zero(table: Table, column: int) -> bool:
    return not any(leading_number(row, column) for row in table.rows)
