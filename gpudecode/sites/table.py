"""Finds the header among rows, and gives each column its title. A header may have a second row, of units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gpudecode.sites.angles import number_in
from gpudecode.sites.rows import Row
from gpudecode.sites.site import AXES, LATITUDE
from gpudecode.sites.titles import ID_KEYS, NAME_KEYS, Part, Title, is_unit, read_title

HEADERS_WANTED = "headers for both latitude (lat, latitude or 緯度) and longitude (lon, lng, longitude or 経度)"


@dataclass(frozen=True)
class Table:
    """The titles of the columns, and the rows of sites below them."""

    source: str  # the file, and any sheet
    place: str  # of the header, for messages
    titles: list[Title]  # one for each column that any row has
    width: int  # up to the last title that is not empty
    rows: list[Row]
    later_headers: list[Row]  # repeated headers, as in concatenated files

    def filled(self, column: int) -> Iterator[str]:
        """The cells of a column that are not empty."""
        return (row.cell(column) for row in self.rows if row.cell(column))

    def is_in_use(self, column: int) -> bool:
        return any(self.filled(column))

    def titled(self, keys: Sequence[str]) -> list[int]:
        """The columns that have one of these titles, in the order of the keys."""
        return [column for key in keys for column, title in enumerate(self.titles) if title.key == key]

    def label(self, column: int) -> str:
        """A column as messages name it."""
        text = self.titles[column].text
        return f"column {column + 1} ({text!r})" if text else f"column {column + 1}"


def find_table(rows: Sequence[Row], source: str) -> Table | None:
    """The table under the first row that has titles for both coordinates, if there is one."""
    for position, row in enumerate(rows):
        if _is_header(row):
            above = rows[position - 1] if position else None
            return _table_under(row, above, rows[position + 1 :], source)
    return None


def _is_header(row: Row) -> bool:
    titles = [read_title(cell) for cell in row.cells if not cell.lstrip("-")[:1].isdigit()]
    axes = {title.axis for title in titles if title.is_angle or title.is_plain_axis}
    return len(axes) == len(AXES)


def _table_under(header: Row, above: Row | None, below: Sequence[Row], source: str) -> Table:
    rows = [row for row in below if not row.is_blank_or_comment]
    column_count = max(len(row.cells) for row in [header, *rows])
    titles = [read_title(header.cell(column)) for column in range(column_count)]
    if rows and _is_row_of_units(rows[0], titles):
        units = rows[0]
        titles = [_with_unit(title, units.cell(column)) for column, title in enumerate(titles)]
        rows = [row for row in rows if row.cells != units.cells]
    if above and not any(title.key in NAME_KEYS for title in titles):
        titles = [_with_name_from(above.cell(column), title) for column, title in enumerate(titles)]
    angle_columns = [column for column, title in enumerate(titles) if title.axis]
    sites = []
    later_headers = []
    for row in rows:
        has_coordinate = any(number_in(row.cell(column)) for column in angle_columns)
        if not has_coordinate and _is_header(row):  # a site may have 北緯 and 東経 for its hemispheres
            later_headers.append(row)
        else:
            sites.append(row)
    return Table(
        source=source,
        place=f"{source}, {header.where}",
        titles=[_in_context(title, titles) for title in titles],
        width=max(column for column, title in enumerate(titles) if title.text) + 1,
        rows=sites,
        later_headers=later_headers,
    )


def _is_row_of_units(row: Row, titles: Sequence[Title]) -> bool:
    """Whether a row continues the header, as `度,分,度,分` does under `緯度,,経度,`."""
    cells = [row.cell(column) for column, title in enumerate(titles) if title.axis]
    under_axes = [cell for cell in cells if cell not in ("", "-")]
    if under_axes:
        return all(is_unit(cell) or read_title(cell).axis for cell in under_axes)
    minutes = [cell for cell in row.cells if read_title(cell).part is Part.MINUTES]
    return len(minutes) == len(AXES)


def _with_unit(upper: Title, lower: str) -> Title:
    """The title that two cells make, one above the other."""
    if upper.is_blank:
        return read_title(lower) if lower else upper
    if not upper.axis or not lower:
        return upper
    unit = read_title(lower if read_title(lower).axis else f"{upper.axis.name} ({lower})")
    part = upper.part if unit.part is Part.DEGREES and not upper.is_angle else unit.part
    return upper._replace(text=f"{upper.text} {lower}", part=part, is_negative=upper.is_negative or unit.is_negative)


def _with_name_from(above: str, title: Title) -> Title:
    """Fill an empty header cell from the cell above, if that is a title of names or ids merged over both rows."""
    upper = read_title(above)
    return upper if not title.text and upper.key in NAME_KEYS + ID_KEYS else title


def _in_context(title: Title, titles: Sequence[Title]) -> Title:
    """Take `Latitude (S)` and `Latitude (N/S)` for the angle itself if no other column has that angle."""
    if not title.is_plain_axis or any(other.is_angle and other.axis == title.axis for other in titles):
        return title
    means_south = title.axis == LATITUDE and title.part is Part.SECONDS and "s" in title.words
    if means_south or title.part is Part.HEMISPHERE:
        return title._replace(part=Part.DEGREES)
    return title
