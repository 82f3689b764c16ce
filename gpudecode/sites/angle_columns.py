"""Decides which columns hold the degrees, minutes and seconds of each coordinate.

A column is taken for minutes if its title names the axis too (`lat_min`), or if both coordinates are followed by
a column that is headed `min` or `分`, or that lies under the same merged or repeated title.
Seconds are found in the same way. `doubts` refuses any other column that may be minutes.
"""

from collections.abc import Sequence

from gpudecode.errors import UsageError
from gpudecode.sites.angles import is_whole_number
from gpudecode.sites.column_clues import (
    is_half_or_more,
    is_other_quantity,
    is_whole_in,
    leading_number,
    next_column,
)
from gpudecode.sites.hemispheres import holds_hemispheres
from gpudecode.sites.site import AXES, Axis
from gpudecode.sites.table import Table
from gpudecode.sites.titles import Part

PartColumns = dict[Axis, list[int]]  # the column of the degrees, then of any minutes, then of any seconds


def find_part_columns(table: Table) -> PartColumns:
    """The columns of each coordinate, as far as the header and the values leave no doubt."""
    parts = {axis: [_degrees_column(table, axis)] for axis in AXES}
    for position, part in enumerate((Part.MINUTES, Part.SECONDS), start=1):
        open_parts = {axis: own for axis, own in parts.items() if len(own) == position}
        for axis, column in _columns_of(table, part, open_parts).items():
            parts[axis].append(column)
    for axis in AXES:
        _check_no_repeat_is_left(table, axis, parts[axis])
    return parts


def _degrees_column(table: Table, axis: Axis) -> int:
    titles = table.titles
    columns = [
        column
        for column, title in enumerate(titles)
        if title.is_angle and title.axis == axis and not _repeats_title(table, column)
    ]
    if not columns:
        raise UsageError(f"{table.place}: no column has the degrees of {axis.name}; head it {axis.abbreviation}_deg")
    # Some tables have the same angle twice: in decimal degrees, and with minutes.
    if _columns_headed(table, axis, Part.MINUTES):
        columns = [column for column in columns if _has_fractions(table, column)] or columns
    columns = [column for column in columns if titles[column].is_plain_axis] or columns
    columns = [column for column in columns if titles[column].part is Part.DEGREES] or columns
    if len(columns) > 1:
        raise _two_angles(table, axis, columns)
    return columns[0]


def _check_no_repeat_is_left(table: Table, axis: Axis, own: Sequence[int]) -> None:
    for column, title in enumerate(table.titles):
        is_left = column not in own and title.is_angle and title.axis == axis and _repeats_title(table, column)
        if is_left and table.is_in_use(column) and not holds_hemispheres(table, column, axis):
            raise _two_angles(table, axis, [own[0], column])


def _two_angles(table: Table, axis: Axis, columns: Sequence[int]) -> UsageError:
    labels = " and ".join(table.label(column) for column in columns)
    return UsageError(
        f"{table.place}: {labels} could each be the {axis.name}. If they are its degrees and minutes, head them "
        f"{axis.abbreviation}_deg and {axis.abbreviation}_min; if each is the whole of it, keep one"
    )


def _columns_of(table: Table, part: Part, parts: PartColumns) -> dict[Axis, int]:
    """The columns of minutes, or of seconds. A column whose title names no axis counts only if both axes have one."""
    titled = {}
    continuing = {}
    for axis, own in parts.items():
        by_title = _titled_column(table, axis, part, own)
        by_position = _continuing_column(table, part, own)
        if by_title is not None:
            titled[axis] = by_title
        elif by_position is not None:
            continuing[axis] = by_position
    are_headed_alike = len({table.titles[column].part for column in continuing.values()}) == 1
    is_pair = len(titled) + len(continuing) == len(AXES) and are_headed_alike
    return titled | continuing if is_pair else titled


def _titled_column(table: Table, axis: Axis, part: Part, own: Sequence[int]) -> int | None:
    """The column whose title names both the axis and the part.

    Beside decimal degrees, a column such as `lat_min` is ignored in two cases. If it does not follow the degrees, it
    is a minimum. If the axis has another column of degrees, the minutes belong to that column.
    """
    columns = [column for column in _columns_headed(table, axis, part) if not is_other_quantity(table, column)]
    stands_apart = next_column(table, own) not in columns
    if part is Part.MINUTES and stands_apart and _is_mostly_decimal(table, own[0]):
        return None
    has_other_degrees = len(_columns_headed(table, axis, Part.DEGREES)) > 1
    if part is Part.MINUTES and has_other_degrees and _has_fractions(table, own[0]):
        return None
    if len(columns) > 1:
        labels = " and ".join(table.label(column) for column in columns)
        raise UsageError(f"{table.place}: {labels} could each be the {part.value} of {axis.name}; keep one")
    return columns[0] if columns else None


def _continuing_column(table: Table, part: Part, own: Sequence[int]) -> int | None:
    """The next column, if it is headed with the part alone, or has no title of its own and follows whole numbers."""
    column = next_column(table, own)
    if column is None:
        return None
    title = table.titles[column]
    if title.part is part and not title.axis:
        return None if is_other_quantity(table, column) else column
    if not (title.is_blank or _repeats_title(table, column)):
        return None
    rows = [row for row in table.rows if row.cell(column)]
    fitting = [row for row in rows if is_whole_in(row, own[-1]) and leading_number(row, column) is not None]
    return column if is_half_or_more(fitting, rows) else None


def _columns_headed(table: Table, axis: Axis, part: Part) -> list[int]:
    return [column for column, title in enumerate(table.titles) if title.axis == axis and title.part is part]


def _repeats_title(table: Table, column: int) -> bool:
    return column > 0 and table.titles[column].text == table.titles[column - 1].text


def _has_fractions(table: Table, column: int) -> bool:
    return not all(is_whole_number(cell) for cell in table.filled(column))


def _is_mostly_decimal(table: Table, column: int) -> bool:
    cells = list(table.filled(column))
    whole = [cell for cell in cells if is_whole_number(cell)]
    return not is_half_or_more(whole, cells)
