"""Finds a parameter's rows in the large tables that tools/parameter_tables makes.

A table is searched as text, which takes a fraction of the time that parsing all of its rows would.
"""

from functools import cache
from pathlib import Path

Code = tuple[int, int, int]  # discipline, category, number


def rows_of(table: str, centre: int | None, code: Code) -> list[list[str]]:
    """The cells after the code, of each row for this centre and code. The centre is None for the WMO's own."""
    text = _text(table)
    key = "\n{}\t{}\t{}\t{}\t".format("" if centre is None else centre, *code)
    rows = []
    start = text.find(key)
    while start >= 0 and text.startswith(key, start):  # the rows of one key stand together
        end = text.index("\n", start + 1)
        rows.append(text[start + len(key) : end].split("\t"))
        start = end
    return rows


@cache
def _text(table: str) -> str:
    return Path(__file__).with_name(table).read_text("utf-8")
