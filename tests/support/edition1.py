"""GRIB1 messages that ecCodes writes."""

import eccodes
import numpy as np

LATLON = {
    "Ni": 5,
    "Nj": 4,
    "latitudeOfFirstGridPoint": 40000,
    "longitudeOfFirstGridPoint": -2000,
    "latitudeOfLastGridPoint": 37000,
    "longitudeOfLastGridPoint": 2000,
    "iDirectionIncrement": 1000,
    "jDirectionIncrement": 1000,
}
_MISSING = 9e9


def message(*, sample="GRIB1", grid=LATLON, values=None, centre=98, bits=12, after=None, **keys):
    """Keys are set in their order. Only ECMWF's messages keep the sample's local section."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    try:
        own = {} if centre == 98 else {"deleteLocalDefinition": 1, "centre": centre, "table2Version": 2}
        plain = {"indicatorOfParameter": 167 if centre == 98 else 11, "indicatorOfTypeOfLevel": 1, "level": 0}
        time = {"dataDate": 20240101, "dataTime": 0, "timeRangeIndicator": 0}
        for key, value in [*own.items(), *plain.items(), *time.items(), *grid.items(), *keys.items()]:
            (eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set)(handle, key, value)
        if values is None:
            values = np.random.default_rng(0).uniform(-40, 300, eccodes.codes_get(handle, "numberOfDataPoints"))
        eccodes.codes_set(handle, "missingValue", _MISSING)
        eccodes.codes_set(handle, "bitmapPresent", int(np.isnan(values).any()))
        eccodes.codes_set(handle, "bitsPerValue", bits)
        eccodes.codes_set_values(handle, np.nan_to_num(values, nan=_MISSING))
        for key, value in (after or {}).items():
            eccodes.codes_set(handle, key, value)
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)


def with_extension(data, extension):
    """A message without a local section, with these octets from 41 on."""
    length = int.from_bytes(data[8:11])
    definition = (40 + len(extension)).to_bytes(3) + data[11 : 8 + 28] + bytes(12) + extension
    body = definition + data[8 + length :]
    return b"GRIB" + (8 + len(body)).to_bytes(3) + b"\1" + body


def as_edition_2(data):
    return message_with(data, edition=2)


def message_with(data, **keys):
    handle = eccodes.codes_new_from_message(data)
    try:
        for key, value in keys.items():
            eccodes.codes_set(handle, key, value)
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)
