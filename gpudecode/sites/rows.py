"""The rows of a table, whether they come from delimited text or from a sheet."""

import csv
import io
from typing import NamedTuple

from gpudecode.errors import UsageError

DELIMITERS = ",\t;|"

_MAX_COMMENT_CELLS = 2  # a row that begins with # but has more filled cells is a site


class Row(NamedTuple):
    """The cells of one row, as text."""

    where: str  # for messages, such as "line 3"
    cells: list[str]
    uncomputed: frozenset[int] = frozenset()  # the columns whose cell is a formula without a result

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_blank_or_comment(self) -> bool:
        filled = [cell for cell in self.cells if cell]
        if not filled:
            return True
        return self.cells[0].startswith("#") and len(filled) <= _MAX_COMMENT_CELLS


def split_rows(text: str, delimiter: str, source: str) -> list[Row]:
    """The rows of delimited text. `source` names the file in an error."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            rows.append(Row(f"line {reader.line_num}", [cell.strip() for cell in cells]))
    except csv.Error as error:
        raise UsageError(f"{source}, line {reader.line_num}: {error}") from None
    return rows
