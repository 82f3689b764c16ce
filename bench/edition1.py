"""GRIB1 against ecCodes, from the file in the page cache to the values, headers included, on one thread."""

from pathlib import Path

import eccodes
import numpy as np

import gpudecode
from bench import inputs
from bench.timing import print_table, race, times
from gpudecode.grib.edition1 import products
from gpudecode.grib.edition1.times import timing_of
from gpudecode.grib.product import parse_message
from gpudecode.grib.times import parse_times

_FIELDS = 96


def _like_era5(step: float, *, has_bitmap: bool) -> Path:
    """Hourly global fields of 16 bits, which ecCodes writes."""
    path = inputs.DATA / f"era5-{step}{'-sea' if has_bitmap else ''}.grib"
    if path.exists():
        return path
    rows, columns = round(180 / step) + 1, round(360 / step)
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
    grid = {"Ni": columns, "Nj": rows, "latitudeOfFirstGridPoint": 90_000, "latitudeOfLastGridPoint": -90_000}
    grid |= {"longitudeOfFirstGridPoint": 0, "longitudeOfLastGridPoint": round(1000 * (360 - step))}
    grid |= {"iDirectionIncrement": round(1000 * step), "jDirectionIncrement": round(1000 * step)}
    for key, value in (grid | {"bitsPerValue": 16, "bitmapPresent": int(has_bitmap)}).items():
        eccodes.codes_set(handle, key, value)
    y, x = np.mgrid[:rows, :columns] * step
    is_land = has_bitmap & (np.sin(x / 9) * np.cos(y / 7) > 0.2)
    inputs.DATA.mkdir(exist_ok=True)
    with path.open("wb") as file:
        for hour in range(_FIELDS):
            eccodes.codes_set_key_vals(handle, {"dataDate": 20240101 + hour // 24, "dataTime": 100 * (hour % 24)})
            values = np.random.default_rng(hour).uniform(250, 310, is_land.shape)
            eccodes.codes_set_values(handle, np.where(is_land, 9999, values).ravel())
            eccodes.codes_write(handle, file)
    return path


def against_eccodes(rounds: int) -> None:
    files = {
        "0.25°": _like_era5(0.25, has_bitmap=False),
        "0.25°, with a bitmap": _like_era5(0.25, has_bitmap=True),
        "1°": _like_era5(1, has_bitmap=False),
        "3°": _like_era5(3, has_bitmap=False),
    }
    print_table(
        "GRIB1",
        ["Grid", "ecCodes' µs a field", "gpudecode's", "Ratio"],
        (_row(*each, rounds) for each in files.items()),
    )


def _row(name: str, path: Path, rounds: int) -> list[str]:
    shape = gpudecode.scan(path)[0].shape
    at_once = max(1_000_000 // (shape[0] * shape[1]), 1)
    out = np.empty((at_once, *shape), np.float32)

    def ours() -> np.ndarray:
        for remembers_times in (products._message, parse_message, timing_of, parse_times):  # of the turn before
            remembers_times.cache_clear()
        fields = gpudecode.scan(path)
        for start in range(0, len(fields), at_once):
            some = fields[start : start + at_once]
            values = gpudecode.decode(some, "cpu", out=out[: len(some)], threads=1)
        return values[-1]

    def theirs() -> np.ndarray:
        with path.open("rb") as file:
            while handle := eccodes.codes_grib_new_from_file(file):
                values = eccodes.codes_get_values(handle)
                eccodes.codes_release(handle)
        return np.asarray(values)

    if not np.array_equal(np.nan_to_num(ours(), nan=9999).ravel(), theirs().astype(np.float32)):
        raise SystemExit(f"{path} is not decoded as ecCodes decodes it")
    spent = race({"theirs": theirs, "ours": ours}, rounds)
    microseconds = [f"{1e6 * spent[who] / _FIELDS:,.0f}" for who in ("theirs", "ours")]
    return [name, *microseconds, times(spent["theirs"] / spent["ours"])]
