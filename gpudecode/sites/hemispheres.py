"""Finds the columns that say whether a latitude is north or south, and a longitude east or west."""

from collections.abc import Mapping, Sequence

from gpudecode.errors import UsageError
from gpudecode.sites.angles import number_in, respelled
from gpudecode.sites.site import AXES, Axis
from gpudecode.sites.table import Table
from gpudecode.sites.titles import ID_KEYS, NAME_KEYS, Part


def holds_hemispheres(table: Table, column: int, axis: Axis) -> bool:
    """Whether a column is in use, and has nothing but the hemispheres of an axis."""
    letters = (axis.positive, axis.negative)
    return table.is_in_use(column) and all(respelled(cell) in letters for cell in table.filled(column))


def find_hemisphere_columns(table: Table, parts: Mapping[Axis, Sequence[int]]) -> dict[Axis, int]:
    """The column of hemispheres of each axis that has one.

    Compass letters under an unrelated title could be the direction of a slope. Such a column counts only if both
    angles have one next to them, on the same side.
    """
    names = table.titled(NAME_KEYS + ID_KEYS)
    others = [column for column in range(len(table.titles)) if column not in names]
    lettered = {axis: [column for column in others if holds_hemispheres(table, column, axis)] for axis in AXES}
    after = {axis: max(parts[axis]) + 1 for axis in AXES}
    after_degrees = {axis: parts[axis][0] + 1 for axis in AXES}
    before = {axis: min(parts[axis]) - 1 for axis in AXES}
    found: dict[Axis, int] = {}
    for side in (after, after_degrees, before):
        if not found and all(side[axis] in lettered[axis] for axis in AXES):
            found = side
    for axis in AXES:
        titled = [column for column in others if _is_headed_so(table, column, axis, lettered[axis])]
        if titled:
            found[axis] = titled[0]
    both_are_lettered = all(lettered[axis] or axis in found for axis in AXES)
    for axis in AXES:
        suspects = [column for column in others if table.titles[column].part is Part.HEMISPHERE]
        if both_are_lettered:
            suspects += lettered[axis]
        if axis not in found:
            _check_change_nothing(table, axis, suspects, parts[axis][0])
    for axis, column in found.items():
        _check_none_is_missing(table, axis, column, parts[axis][0])
    return found


def hemisphere_in_title(table: Table, axis: Axis, degrees: int) -> str:
    """The letter S or W, if the title of the degrees has it, as `西経` and `Longitude (°W)` do."""
    if not table.titles[degrees].is_negative:
        return ""
    cells = [cell for cell in table.filled(degrees) if not _is_zero(cell)]
    signed = [cell for cell in cells if _has_minus(cell)]
    if signed and len(signed) < len(cells):
        raise UsageError(
            f"{table.place}: {table.label(degrees)} is in degrees {axis.negative}, but has both signs; "
            f"head it {axis.abbreviation}, and give a minus to those that are {axis.negative}"
        )
    return axis.negative


def _is_headed_so(table: Table, column: int, axis: Axis, lettered: Sequence[int]) -> bool:
    title = table.titles[column]
    if column in lettered:
        is_about_axis = title.axis == axis or title.mentions_axis
        return is_about_axis or title.is_blank or title.part is Part.HEMISPHERE
    if title.axis != axis or title.part is not Part.HEMISPHERE:
        return False
    # Take a column that is headed as hemispheres even if it has other values too, so that each bad row is refused.
    return any(respelled(cell) == axis.negative for cell in table.filled(column))


def _check_change_nothing(table: Table, axis: Axis, suspects: Sequence[int], degrees: int) -> None:
    """Refuse an unread column whose letters would turn an angle south or west."""
    for column in suspects:
        for row in table.rows:
            letters = respelled(row.cell(column))
            says_negative = axis.negative in letters and set(letters) <= set("NSEW/ ")
            if says_negative and not _has_minus(row.cell(degrees)):
                raise UsageError(
                    f"{table.place}: {table.label(column)} may hold the hemisphere of the {axis.name}. "
                    f"If so, give it a column of its own, headed {axis.positive}/{axis.negative}; if not, remove it"
                )


def _check_none_is_missing(table: Table, axis: Axis, column: int, degrees: int) -> None:
    """Refuse a missing hemisphere. An empty cell means north or east only if the column marks only south or west."""
    if all(respelled(cell) != axis.positive for cell in table.filled(column)):
        return
    for row in table.rows:
        number = number_in(row.cell(degrees))
        is_unsigned = number is not None and number.size and not (number.has_minus or number.letters)
        if is_unsigned and not row.cell(column):
            raise UsageError(
                f"{table.source}, {row.where}: the {axis.name} has no hemisphere in {table.label(column)}; "
                f"write {axis.positive} or {axis.negative}"
            )


def _has_minus(cell: str) -> bool:
    return respelled(cell).startswith("-")


def _is_zero(cell: str) -> bool:
    number = number_in(cell)
    return number is not None and number.size == 0
