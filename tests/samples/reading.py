"""Sample files as ecCodes sees them."""

from types import SimpleNamespace

import eccodes
import numpy as np

MISSING = 1e30
MINUTES = {0: 1, 1: 60}  # code table 4.4
SIGNS = {0: 0, 1: 0, 2: -1, 3: 1}  # code table 4.6


def read(paths, *keys):
    """Every field of the files, with `keys` as attributes too: None where the field lacks one."""
    fields = []
    eccodes.codes_grib_multi_support_on()
    try:
        for path in paths:
            with path.open("rb") as stream:
                while handle := eccodes.codes_grib_new_from_file(stream):
                    fields.append(_field(handle, keys))
                    eccodes.codes_release(handle)
                eccodes.codes_grib_multi_support_reset_file(stream)
    finally:
        eccodes.codes_grib_multi_support_off()
    return fields


def _field(handle, keys):
    def get(key, kind=int):
        if not eccodes.codes_is_defined(handle, key) or eccodes.codes_is_missing(handle, key):
            return None
        return eccodes.codes_get(handle, key, kind)

    eccodes.codes_set(handle, "missingValue", MISSING)
    values = eccodes.codes_get_values(handle).reshape(get("Nj"), get("Ni"))
    start = get("forecastTime") * MINUTES[get("indicatorOfUnitOfTimeRange")]
    window = (get("lengthOfTimeRange") or 0) * MINUTES.get(get("indicatorOfUnitForTimeRange"), 0)
    kind = get("typeOfEnsembleForecast")
    surface = ("typeOfFirstFixedSurface", "scaleFactorOfFirstFixedSurface", "scaledValueOfFirstFixedSurface")
    return SimpleNamespace(
        code=(get("discipline"), get("parameterCategory"), get("parameterNumber")),
        level=tuple(map(get, surface)),
        member=None if kind is None else SIGNS[kind] * get("perturbationNumber"),
        minutes=(start, start + window),
        step=2.0 ** eccodes.codes_get(handle, "binaryScaleFactor"),
        values=np.where(values == MISSING, np.nan, values),
        **{key: get(key) for key in keys},
    )


def sections(path, number):
    """The sections of one number, in a file of one message."""
    data, position, found = path.read_bytes(), 16, []
    assert int.from_bytes(data[8:16]) == len(data)
    while position < len(data) - 4:
        length = int.from_bytes(data[position : position + 4])
        if data[position + 4] == number:
            found.append(data[position : position + length])
        position += length
    assert data[position:] == b"7777"
    return found
