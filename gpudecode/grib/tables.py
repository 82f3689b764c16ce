"""Finds a parameter's rows in the large tables that tools/parameter_tables makes.

The rows are in order of centre and code. They are searched by bisection, so that few need to be parsed.
"""

from bisect import bisect_left, bisect_right
from functools import cache
from pathlib import Path

Code = tuple[int, int, int]  # discipline, category, number

NAMING_TABLES = ("descriptions.tsv", "short_names.tsv")  # in both, the last cell of a row is a short name

_HEADING_LINES = 2  # the credits, and the columns' names
_KEY_COLUMNS = 4
_WMO = -1  # in place of a centre; its rows come first


def rows_of(table: str, centre: int | None, code: Code) -> list[list[str]]:
    """The cells after the code, of each row for this centre and code. The centre is None for the WMO's own."""
    lines = _lines(table)
    key = (_WMO if centre is None else centre, *code)
    start = bisect_left(lines, key, key=_key_of)
    end = bisect_right(lines, key, lo=start, key=_key_of)
    return [line.split("\t")[_KEY_COLUMNS:] for line in lines[start:end]]


def rows_named(table: str, name: str) -> list[tuple[int | None, Code, list[str]]]:
    """The centre, the code and the other cells of each row that has this short name."""
    keys = [(_key_of(line), line.split("\t")[_KEY_COLUMNS:]) for line in _lines_by_name(table).get(name, ())]
    return [(None if key[0] == _WMO else key[0], key[1:], cells) for key, cells in keys]


@cache
def _lines_by_name(table: str) -> dict[str, list[str]]:
    by_name: dict[str, list[str]] = {}
    for line in _lines(table):
        if name := line.rpartition("\t")[2]:
            by_name.setdefault(name, []).append(line)
    return by_name


def _key_of(line: str) -> tuple[int, int, int, int]:
    centre, discipline, category, number, _ = line.split("\t", _KEY_COLUMNS)
    return int(centre or _WMO), int(discipline), int(category), int(number)


@cache
def _lines(table: str) -> list[str]:
    return Path(__file__).with_name(table).read_text("utf-8").splitlines()[_HEADING_LINES:]
