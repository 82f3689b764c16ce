"""Reads the GRIB definitions that the eccodes package carries inside its library."""

import ctypes
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import eccodes

from gpudecode.grib.parameters import DWD, ECMWF, JMA, NCEP
from gpudecode.grib.tables import Code

FOLDER_OF_CENTRE = {NCEP: "kwbc", JMA: "rjtd", DWD: "edzw", ECMWF: "ecmf"}

_ROOT = "/MEMFS/definitions/grib2/"
_ROOT_OF_EDITION_1 = "/MEMFS/definitions/grib1/"
_LARGEST_FILE = 1 << 22
_CODE_KEYS = ("discipline", "parameterCategory", "parameterNumber")


class Concept(NamedTuple):
    """One entry of a concept file: the value that a key takes for a parameter, under further conditions."""

    value: str
    code: Code
    conditions: dict[str, str]


def concepts(path: str) -> list[Concept]:
    """The entries of a concept file, in order. A file that does not exist has none."""
    found = []
    for value, body in re.findall(r"^'(.*)'\s*=\s*\{([^}]*)\}", _text(path), re.MULTILINE):
        conditions = {key: text.replace(" ", "") for key, text in re.findall(r"(\w+)\s*=([^;]+);", body)}
        discipline, category, number = (int(conditions.pop(key)) for key in _CODE_KEYS)
        found.append(Concept(value, (discipline, category, number), conditions))
    return found


def edition1_concepts(path: str) -> dict[tuple[int, int], str]:
    """The value that a key of GRIB1 takes for each table and parameter, where its level does not matter."""
    found = {}
    for value, body in re.findall(r"^['\"](.*)['\"]\s*=\s*\{([^}]*)\}", _text(path, _ROOT_OF_EDITION_1), re.MULTILINE):
        conditions = dict(re.findall(r"(\w+)\s*=\s*(\d+)\s*;", body))
        table = conditions.get("table2Version") or conditions.get("gribTablesVersionNo")
        if table and "indicatorOfTypeOfLevel" not in conditions:
            found[int(table), int(conditions["indicatorOfParameter"])] = value
    return found


def parameter_lines(folder: str) -> Iterator[tuple[Code, str]]:
    """The lines of code table 4.2 in one version's folder, each as `Description (units)`."""
    for path in _paths():
        table = re.fullmatch(rf"{folder}/4\.2\.(\d+)\.(\d+)\.table", path)
        if table:
            for number, line in re.findall(r"^(\d+) +\S+ +(.*\S)", _text(path), re.MULTILINE):
                yield (int(table[1]), int(table[2]), int(number)), line


def code_table(number: str) -> list[tuple[int, str]]:
    """The values and their texts in the latest version of one of the WMO's code tables, such as 4.201."""
    lines = re.findall(r"^(\d+) +\S+ +(.*\S)", _text(f"tables/{latest_wmo_version()}/{number}.table"), re.MULTILINE)
    return [(int(value), text) for value, text in lines]


def latest_wmo_version() -> int:
    handle = eccodes.codes_grib_new_from_samples("GRIB2")
    version = eccodes.codes_get(handle, "tablesVersionLatestOfficial", int)
    eccodes.codes_release(handle)
    return version


def _library() -> Path:
    return next(Path(eccodes.codes_get_library_path()).parent.glob("libeccodes_memfs*"))


@cache
def _paths() -> list[str]:
    paths = re.findall(rf"{_ROOT}([\w./]+)".encode(), _library().read_bytes())
    return sorted({path.decode() for path in paths})


def _text(path: str, root: str = _ROOT) -> str:
    open_file = ctypes.CDLL(str(_library())).codes_memfs_open
    open_file.restype = ctypes.c_void_p
    file = ctypes.c_void_p(open_file((root + path).encode()))
    if not file:
        return ""
    libc = ctypes.CDLL(None)
    buffer = ctypes.create_string_buffer(_LARGEST_FILE)
    size = libc.fread(buffer, 1, _LARGEST_FILE, file)
    libc.fclose(file)
    return buffer.raw[:size].decode()
