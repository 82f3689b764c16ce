"""Reads the site in each row of a table."""

from collections.abc import Sequence
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.sites.amedas import is_master_table, with_instruments_numbered
from gpudecode.sites.angle_columns import PartColumns, find_part_columns
from gpudecode.sites.angles import is_mark, number_in, read_angle
from gpudecode.sites.doubts import check_nothing_may_be_minutes
from gpudecode.sites.hemispheres import find_hemisphere_columns, hemisphere_in_title
from gpudecode.sites.names import Entry
from gpudecode.sites.rows import Row
from gpudecode.sites.site import AXES, LATITUDE, LONGITUDE, Axis, Site, check_on_earth
from gpudecode.sites.table import Table
from gpudecode.sites.titles import ID_KEYS, NAME_KEYS, Part, read_title


class _Columns(NamedTuple):
    """Which columns have the coordinates, the hemispheres, the name and the ids."""

    parts: PartColumns
    hemispheres: dict[Axis, int]
    title_hemispheres: dict[Axis, str]
    name: int | None
    ids: list[int]
    others: dict[int, str]  # with a title of its own for each


def table_entries(table: Table, delimiter: str = "") -> list[Entry]:
    """The sites of a table, in its order. `delimiter` is given only if the table came from delimited text."""
    if not table.rows:
        raise UsageError(f"{table.source}: there is no site below the header")
    columns = _find_columns(table, delimiter)
    entries = [_entry(table, row, columns, number) for number, row in enumerate(table.rows, start=1)]
    has_minutes = len(columns.parts[LATITUDE]) > 1
    if has_minutes and is_master_table(table):
        return with_instruments_numbered(entries, table.rows)
    return entries


def _find_columns(table: Table, delimiter: str) -> _Columns:
    parts = find_part_columns(table)
    hemispheres = find_hemisphere_columns(table, parts)
    taken = [*parts[LATITUDE], *parts[LONGITUDE], *hemispheres.values()]
    _check_width(table, max(table.width, max(taken) + 1), delimiter)
    _check_later_headers(table, parts)
    check_nothing_may_be_minutes(table, parts)
    name = _name_column(table, taken)
    return _Columns(
        parts={axis: _without_empty_end(table, columns) for axis, columns in parts.items()},
        hemispheres=hemispheres,
        title_hemispheres={axis: hemisphere_in_title(table, axis, parts[axis][0]) for axis in AXES},
        name=name,
        ids=[column for column in table.titled(ID_KEYS) if column != name],
        others=_other_columns(table, [*taken, name]),
    )


def _other_columns(table: Table, taken: Sequence[int | None]) -> dict[int, str]:
    titles: dict[int, str] = {}
    for column in range(table.width):
        text = table.titles[column].text
        if column not in taken and (text or table.is_in_use(column)):
            titles[column] = text if text and text not in titles.values() else f"{text} (column {column + 1})".strip()
    return titles


def _without_empty_end(table: Table, parts: Sequence[int]) -> list[int]:
    """Leave out the columns of seconds and of minutes if no row uses them."""
    columns = list(parts)
    while len(columns) > 1 and not table.is_in_use(columns[-1]):
        columns.pop()
    return columns


def _name_column(table: Table, taken: Sequence[int]) -> int | None:
    """The column of site names: the first with a title for names, or else the only other column in use."""
    titled = table.titled(NAME_KEYS)
    if titled:
        return titled[0]
    others = [column for column in range(table.width) if column not in taken and table.is_in_use(column)]
    if len(others) > 1:
        others = [column for column in others if not table.titles[column].axis]
    if len(others) > 1:
        raise UsageError(f"{table.place}: which column names the sites? Head it name, site, id or 地点")
    return others[0] if others else None


def _check_width(table: Table, width: int, delimiter: str) -> None:
    for row in table.rows:
        if any(cell and not is_mark(cell) for cell in row.cells[width:]):
            problem = f"{len(row.cells)} cells under {width} headers"
            if delimiter == ",":
                problem += "; with decimal commas, separate the columns by semicolons or tabs"
            raise UsageError(f"{table.source}, {row.where}: {problem}; give each column a header, such as lat_min")


def _check_later_headers(table: Table, parts: PartColumns) -> None:
    """Refuse concatenated files whose coordinates are not in the same columns."""
    for row in table.later_headers:
        titles = [read_title(cell) for cell in row.cells]
        has_same_degrees = all(read_title(row.cell(parts[axis][0])).axis == axis for axis in AXES)
        minutes = [column for column, title in enumerate(titles) if title.part is Part.MINUTES]
        has_new_minutes = any(
            table.titles[column].part is not Part.MINUTES and column not in parts[LATITUDE] + parts[LONGITUDE]
            for column in minutes
        )
        if has_new_minutes or not has_same_degrees:
            raise UsageError(f"{table.source}, {row.where}: this header differs from the first; make two files")


def _entry(table: Table, row: Row, columns: _Columns, number: int) -> Entry:
    place = f"{table.source}, {row.where}"
    needed = {columns.name, *columns.parts[LATITUDE], *columns.parts[LONGITUDE], *columns.hemispheres.values()}
    for column in sorted(row.uncomputed):
        if column in needed:
            raise UsageError(
                f"{place}: {table.label(column)} has a formula whose result was not saved; "
                "open the workbook in a spreadsheet program, recalculate it and save it"
            )
    latitude = _angle(table, row, columns, LATITUDE, place)
    longitude = _angle(table, row, columns, LONGITUDE, place)
    check_on_earth(latitude, longitude, place, "are the columns swapped?")
    name = str(number) if columns.name is None else row.cell(columns.name)
    if not name:
        raise UsageError(f"{place}: the site has no name")
    ids = tuple("" if column in row.uncomputed else row.cell(column) for column in columns.ids)
    others = ((title, "" if column in row.uncomputed else row.cell(column)) for column, title in columns.others.items())
    return Entry(Site(name, latitude, longitude), row.where, ids, others=tuple(others))


def _angle(table: Table, row: Row, columns: _Columns, axis: Axis, place: str) -> float:
    parts = columns.parts[axis]
    cells = [row.cell(column) for column in parts]
    if table.titles[parts[0]].part is Part.SEXAGESIMAL:
        number = number_in(cells[0])
        if number and not number.is_whole:
            raise UsageError(
                f"{place}: {table.label(parts[0])} is headed as degrees and minutes, but {cells[0]!r} is one number. "
                f"If they are packed in it, put spaces between them, as in 35 41 30; if not, head it {axis.name}"
            )
    hemisphere = row.cell(columns.hemispheres[axis]) if axis in columns.hemispheres else ""
    return read_angle(cells, axis, place, hemisphere or columns.title_hemispheres[axis])
