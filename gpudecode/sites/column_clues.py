"""What the position, the title and the values of a column suggest that it holds."""

import re
from collections.abc import Sequence

from gpudecode.sites.angles import is_mark, is_whole_number, respelled
from gpudecode.sites.hemispheres import holds_hemispheres
from gpudecode.sites.rows import Row
from gpudecode.sites.site import AXES
from gpudecode.sites.table import Table

# A title with one of these words names a quantity other than minutes.
_OTHER_QUANTITY = re.compile(
    r"elev(ation)?|alt(itude)?|height|depth|temp(erature)?|pop(ulation)?|weight|err(or)?|accuracy|index|idx|max(imum)?"
    "|.*(標高|高さ|高度|海抜|水深|気温|人口|誤差).*"
)
_HOURS = ("hour", "hours", "hr", "時")


def next_column(table: Table, own: Sequence[int]) -> int | None:
    """The column after the last part, skipping columns that are empty or have only units or hemispheres."""
    for column in range(own[-1] + 1, len(table.titles)):
        title = table.titles[column]
        is_spacer = not title.part and all(is_mark(cell) for cell in table.filled(column))
        if not is_spacer and not any(holds_hemispheres(table, column, axis) for axis in AXES):
            return column
    return None


def is_other_quantity(table: Table, column: int) -> bool:
    """Whether a title names another quantity. `min` is a time after `hour`, and a minimum if there is a `max`."""
    title = table.titles[column]
    if not title.part:
        return any(_OTHER_QUANTITY.fullmatch(word) for word in title.words)
    if not title.axis and column > 0 and table.titles[column - 1].key in _HOURS:
        return True
    if "min" not in title.key:
        return False
    maximum = title.key.replace("min", "max")
    return any(other.key == maximum for other in table.titles) and not _has_twin(table, column)


def _has_twin(table: Table, column: int) -> bool:
    return sum(title.key == table.titles[column].key for title in table.titles) > 1


def leading_number(row: Row, column: int) -> float | None:
    """The number that a cell begins with, such as the minutes of 41'30". An uncomputed formula counts as 1."""
    if column in row.uncomputed:
        return 1
    match = re.match(r"""[+-]?(\d*\.?\d+)($|[. :'"NSEW])""", respelled(row.cell(column)))
    return float(match[1]) if match else None


def is_whole_in(row: Row, column: int) -> bool:
    return column in row.uncomputed or is_whole_number(row.cell(column))


def is_half_or_more(some: Sequence[object], of: Sequence[object]) -> bool:
    """Whether `some` is at least half of `of`. Half identifies a column, so that a few faulty cells do no harm."""
    return bool(some) and 2 * len(some) >= len(of)
