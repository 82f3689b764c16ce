"""Decides which columns hold the degrees, minutes and seconds of each coordinate.

A column is taken for minutes if its title names the axis too (`lat_min`), or if both coordinates are followed by
such a column: one that is headed `min` or `分`, or that lies under the same merged or repeated title.
Seconds are found in the same way. Whatever else may be minutes is refused, so that none are ever left out.
"""

import re
from collections.abc import Sequence

from gpudecode.errors import UsageError
from gpudecode.products.sites.angles import PART_NAMES, SIXTY, is_mark, is_whole_number, number_in, respelled
from gpudecode.products.sites.hemispheres import holds_hemispheres
from gpudecode.products.sites.rows import Row
from gpudecode.products.sites.site import AXES, LATITUDE, LONGITUDE, Axis
from gpudecode.products.sites.table import Table
from gpudecode.products.sites.titles import ID_KEYS, NAME_KEYS, Part, Title

PartColumns = dict[Axis, list[int]]  # of the degrees, then of any minutes, then of any seconds

_OTHER_AXIS = {LATITUDE: LONGITUDE, LONGITUDE: LATITUDE}
# A title with one of these words is of something other than minutes.
_OTHER_QUANTITY = re.compile(
    r"elev(ation)?|alt(itude)?|height|depth|temp(erature)?|pop(ulation)?|weight|err(or)?|accuracy|index|idx|max(imum)?"
    "|.*(標高|高さ|高度|海抜|水深|気温|人口|誤差).*"
)
# A title of nothing but these words, such as `min2` or `minutes north`, may be of minutes or seconds.
_SMALL_UNIT = re.compile(r"(arc)?(mins?|minut\w*|secs?|se[ckg][ou]nd\w*)|分|秒")
_BESIDE_SMALL_UNIT = re.compile("arc|of|north|south|east|west|[nsewxy]|[北南東西]")


def find_part_columns(table: Table) -> PartColumns:
    """The columns of each coordinate, as far as the header and the values leave no doubt."""
    parts = {axis: [_degrees_column(table, axis)] for axis in AXES}
    for position, part in enumerate((Part.MINUTES, Part.SECONDS), start=1):
        open_axes = [axis for axis in AXES if len(parts[axis]) == position]
        titled = {axis: _titled_column(table, axis, part, parts[axis]) for axis in open_axes}
        found = {}
        for axis, column in titled.items():
            column = _continuing_column(table, part, parts[axis]) if column is None else column
            if column is not None:
                found[axis] = column
        for axis, column in found.items():
            if len(found) == len(AXES) or titled[axis] is not None:
                parts[axis].append(column)
    for axis in AXES:
        _check_no_repeat_is_left(table, axis, parts[axis])
    return parts


def check_nothing_may_be_minutes(table: Table, parts: PartColumns) -> None:
    """Refuse a column that was not taken for minutes or seconds, but may hold them."""
    taken = [*parts[LATITUDE], *parts[LONGITUDE], *table.titled(NAME_KEYS + ID_KEYS)]
    spare = [column for column in range(len(table.titles)) if column not in taken and not _is_other(table, column)]
    for axis in AXES:
        own = parts[axis]
        other = parts[_OTHER_AXIS[axis]]
        if len(own) == len(PART_NAMES):
            continue
        other_next = _next_column(table, other)
        other_may_go_on = other_next in spare and _fits_after(table, other, other_next)
        other_goes_on = other_may_go_on or len(other) > len(own)
        own_next = _next_column(table, own)
        for column in spare:
            title = table.titles[column]
            is_hinted = _hints_at_small_unit(title) or (column == own_next and title.is_blank)
            is_paired = other_goes_on and (is_hinted or column == own_next)
            is_suspect = is_paired or (is_hinted and _fits_after(table, other, column))
            if is_suspect and _fits_after(table, own, column):
                raise _doubt(table, axis, own, column)


def _doubt(table: Table, axis: Axis, own: Sequence[int], column: int) -> UsageError:
    unit = PART_NAMES[len(own)]
    suffix = unit[:3]
    return UsageError(
        f"{table.place}: the {axis.name} is in whole {PART_NAMES[len(own) - 1]}, and {table.label(column)} may hold "
        f"{unit}. Head the columns of {unit} lat_{suffix} and lon_{suffix}; if it holds something else, remove it"
    )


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


def _titled_column(table: Table, axis: Axis, part: Part, own: Sequence[int]) -> int | None:
    """The column whose title names both the axis and the part."""
    columns = [column for column in _columns_headed(table, axis, part) if not _is_other(table, column)]
    stands_apart = _next_column(table, own) not in columns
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
    column = _next_column(table, own)
    if column is None:
        return None
    title = table.titles[column]
    if title.part is part and not title.axis:
        return None if _is_other(table, column) else column
    if not (title.is_blank or _repeats_title(table, column)):
        return None
    rows = [row for row in table.rows if row.cell(column)]
    fitting = [row for row in rows if _is_whole(row, own[-1]) and _has_number(row, column)]
    return column if _is_half_or_more(fitting, rows) else None


def _next_column(table: Table, own: Sequence[int]) -> int | None:
    """The column after the last part, past any that are empty and untitled, or hold only units or hemispheres."""
    for column in range(own[-1] + 1, len(table.titles)):
        title = table.titles[column]
        is_spacer = not title.part and all(is_mark(cell) for cell in table.filled(column))
        if not is_spacer and not any(holds_hemispheres(table, column, axis) for axis in AXES):
            return column
    return None


def _columns_headed(table: Table, axis: Axis, part: Part) -> list[int]:
    return [column for column, title in enumerate(table.titles) if title.axis == axis and title.part is part]


def _repeats_title(table: Table, column: int) -> bool:
    return column > 0 and table.titles[column].text == table.titles[column - 1].text


def _is_other(table: Table, column: int) -> bool:
    """Whether a title names another quantity. `min` is a minimum where there is a `max` to match."""
    title = table.titles[column]
    if not title.part:
        return any(_OTHER_QUANTITY.fullmatch(word) for word in title.words)
    if "min" not in title.key:
        return False
    maximum = title.key.replace("min", "max")
    return any(other.key == maximum for other in table.titles) and not _has_twin(table, column)


def _has_twin(table: Table, column: int) -> bool:
    return sum(title.key == table.titles[column].key for title in table.titles) > 1


def _hints_at_small_unit(title: Title) -> bool:
    if title.axis or title.mentions_axis:
        return not title.is_angle
    words = {word for word in title.words if not _BESIDE_SMALL_UNIT.fullmatch(word)}
    if not words:
        return title.part is Part.MINUTES  # its mark
    return all(_SMALL_UNIT.fullmatch(word) for word in words)


def _fits_after(table: Table, own: Sequence[int], column: int) -> bool:
    """Whether a column mostly has numbers up to 60, not all zero, in rows whose last part is whole."""
    rows = [row for row in table.rows if row.cell(column)]
    sizes = [_leading_number(row, column) for row in rows if _is_whole(row, own[-1])]
    fitting = [size for size in sizes if size is not None and size <= SIXTY]
    return any(fitting) and _is_half_or_more(fitting, rows)


def _leading_number(row: Row, column: int) -> float | None:
    """The number that a cell begins with, such as the minutes of 41'30". A formula may come to any."""
    if column in row.uncomputed:
        return 1
    match = re.match(r"""-?(\d*\.?\d+)($|[ :'"NSEW])""", respelled(row.cell(column)))
    return float(match[1]) if match else None


def _is_whole(row: Row, column: int) -> bool:
    return column in row.uncomputed or is_whole_number(row.cell(column))


def _has_number(row: Row, column: int) -> bool:
    return column in row.uncomputed or number_in(row.cell(column)) is not None


def _has_fractions(table: Table, column: int) -> bool:
    return not all(is_whole_number(cell) for cell in table.filled(column))


def _is_mostly_decimal(table: Table, column: int) -> bool:
    cells = table.filled(column)
    whole = [cell for cell in cells if is_whole_number(cell)]
    return not _is_half_or_more(whole, cells)


def _is_half_or_more(some: Sequence[object], of: Sequence[object]) -> bool:
    """Whether some rows are enough to tell what a column is, so that a few faulty cells do not hide it."""
    return bool(some) and 2 * len(some) >= len(of)
