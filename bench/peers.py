"""Other decoders. Each takes one message a field, and yields its values in the file's order.

They are spared what they would not do by themselves: marking missing points as NaN, and keeping the results.
"""

import ctypes
import ctypes.util
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cfgrib
import eccodes
import gribberish
import numpy as np

ECCODES_MISSING = 9999
WGRIB2_MISSING = 9.999e20
WGRIB2_RAW = ("-order", "raw", "-no_header", "-bin")


class Split(NamedTuple):
    messages: list[bytes]
    path: Path  # the same messages as a file


Peer = Callable[[Split], Iterator[Any]]


def with_eccodes(split: Split) -> Iterator[Any]:
    for message in split.messages:
        handle = eccodes.codes_new_from_message(message)
        yield eccodes.codes_get_values(handle)
        eccodes.codes_release(handle)


def with_gribberish(split: Split) -> Iterator[Any]:
    for message in split.messages:
        try:
            values = gribberish.parse_grib_array(message, 0)
        except BaseException as error:
            if type(error).__name__ == "PanicException":  # Rust's, which cannot be imported
                raise RuntimeError("gribberish cannot decode a field") from None
            raise
        yield values


def with_cfgrib(split: Split) -> Iterator[Any]:
    """Its message reader. Its xarray engine would add indexing, and drop JMA's negative members."""
    return (message["values"] for _, message in cfgrib.FileStream(str(split.path)).items())


class _GribField(ctypes.Structure):
    """g2c's `gribfield`, in which every member takes eight bytes."""

    _fields_ = (
        ("before", ctypes.c_int64 * 8),
        ("ngrdpts", ctypes.c_int64),
        ("between", ctypes.c_int64 * 20),
        ("fld", ctypes.POINTER(ctypes.c_float)),
    )


def _g2c(name: str) -> Peer:
    library = ctypes.CDLL(name)
    library.g2_getfld.argtypes = (ctypes.c_char_p, *[ctypes.c_int64] * 3, ctypes.c_void_p)

    def with_g2c(split: Split) -> Iterator[Any]:
        field = ctypes.POINTER(_GribField)()
        for message in split.messages:
            if library.g2_getfld(message, 1, 1, 1, ctypes.byref(field)):
                raise RuntimeError("g2c cannot decode a field")
            yield np.frombuffer(
                (ctypes.c_float * field[0].ngrdpts).from_address(ctypes.addressof(field[0].fld.contents)), "f4"
            )
            library.g2_free(field)

    return with_g2c


def has_wgrib2() -> bool:
    return shutil.which("wgrib2") is not None


def run_wgrib2(path: Path, *options: str) -> bytes:
    """What it writes on one thread, without its inventory."""
    command = ["wgrib2", str(path), "-inv", os.devnull, *options]
    return subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, check=True).stdout


def with_wgrib2(split: Split) -> Iterator[Any]:
    values = np.frombuffer(run_wgrib2(split.path, *WGRIB2_RAW, "-"), np.float32)
    return iter(values.reshape(len(split.messages), -1))


def available() -> dict[str, Peer]:
    peers: dict[str, Peer] = {"ecCodes": with_eccodes, "gribberish": with_gribberish, "cfgrib": with_cfgrib}
    if name := ctypes.util.find_library("g2c"):
        return {"g2c": _g2c(name), **peers}
    print("g2c is not installed (Debian: libg2c-dev), so the fastest peer may be missing")
    return peers
