"""ecCodes as the independent reference, and the comparison of an output with it."""

from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import eccodes
import numpy as np
import xarray as xr

import gpudecode

_MISSING = 1e35
_MOST_BYTES_KEPT_A_FILE = 32 << 20

_known = {}  # the fields of a file, by its content


class Expected(NamedTuple):
    """A field as ecCodes reads it."""

    code: tuple[int, int, int]
    init_time: np.datetime64
    lead_time: np.timedelta64
    member: int | None
    level_type: int
    level: float | None
    decimal_scale: int
    values: np.ndarray  # float64, (rows, columns) or (points,), NaN where missing


def messages(path):
    """Yields an ecCodes handle for each GRIB2 field."""
    eccodes.codes_grib_multi_support_on()
    with open(path, "rb") as file:
        try:
            while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
                try:
                    if eccodes.codes_get(handle, "edition") == 2:
                        yield handle
                finally:
                    eccodes.codes_release(handle)
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)
            eccodes.codes_grib_multi_support_off()


def read_expected(paths):
    paths = [paths] if isinstance(paths, str | Path) else paths
    return [field for path in paths for field in _fields_of(Path(path))]


def _fields_of(path):
    """Many tests write the same small files, and ecCodes takes milliseconds a field, so those are read once."""
    content = path.read_bytes()
    fields = _known.get(content) or [expected_of(handle) for handle in messages(path)]
    if sum(field.values.nbytes for field in fields) > _MOST_BYTES_KEPT_A_FILE:
        return fields
    _known[content] = fields
    return [field._replace(values=field.values.copy()) for field in fields]


def expected_of(handle):
    def get(key):
        defined = eccodes.codes_is_defined(handle, key) and not eccodes.codes_is_missing(handle, key)
        return eccodes.codes_get(handle, key, int) if defined else None

    def time(date, clock):
        return np.datetime64(datetime.strptime(f"{get(date):08}{get(clock):04}", "%Y%m%d%H%M"), "s")

    eccodes.codes_set(handle, "missingValue", _MISSING)
    values = eccodes.codes_get_values(handle)
    values[values == _MISSING] = np.nan
    rows, columns = get("Nj"), get("Ni")
    if rows and columns and rows * columns == values.size:
        by_column = get("jPointsAreConsecutive")
        values = values.reshape((columns, rows) if by_column else (rows, columns))
        if get("alternativeRowScanning"):
            values[1::2] = values[1::2, ::-1].copy()
        values = values.T if by_column else values
    member = get("perturbationNumber")
    if member and get("typeOfEnsembleForecast") == 2:
        member = -member
    level_type, level = get("typeOfFirstFixedSurface"), get("scaledValueOfFirstFixedSurface")
    if level is not None:
        level = level / 10.0 ** (get("scaleFactorOfFirstFixedSurface") or 0) / (100 if level_type == 100 else 1)
    init = time("dataDate", "dataTime")
    code = get("discipline"), get("parameterCategory"), get("parameterNumber")
    lead = time("validityDate", "validityTime") - init
    return Expected(code, init, lead, member, level_type, level, get("decimalScaleFactor") or 0, values)


def assert_agrees(values, expected):
    """Identical where the decimal scale is 0, and within one unit in the last place otherwise."""
    wanted = expected.values.astype(np.float32)
    assert values.shape == wanted.shape
    if values.dtype == wanted.dtype:  # most points have the same bits, and the rest is slow on large grids
        differs = values.view(np.uint32) != wanted.view(np.uint32)
        values = values[differs]
        wanted = wanted[differs]
    if expected.decimal_scale == 0:
        assert np.array_equal(values, wanted, equal_nan=True)
    else:
        assert np.array_equal(np.isnan(values), np.isnan(wanted))
        assert not (abs(values - wanted) > np.spacing(abs(wanted))).any()


def places(handle):
    """The latitude and longitude of each point, in the file's order."""
    with_values = eccodes.codes_get_array(handle, "latLonValues")  # in one pass over the grid
    return with_values.reshape(-1, 3).T[:2]


def assert_same_places(found, wanted, tolerance):
    """Pairs of latitudes and longitudes, within so many degrees of arc."""
    (latitude, longitude), (wanted_latitude, wanted_longitude) = np.asarray(found), np.asarray(wanted)
    assert latitude.shape == wanted_latitude.shape
    assert abs(latitude - wanted_latitude).max() <= tolerance
    eastward = (longitude - wanted_longitude + 180) % 360 - 180
    assert abs(eastward * np.cos(np.radians(latitude))).max() <= tolerance


def open_store(store, **options):
    """The groups of a Zarr store, in memory."""
    tree = xr.open_datatree(store, engine="zarr", chunks=None, **options)
    return {name: node.to_dataset().load() for name, node in tree.children.items()}


def assert_store_holds(store, paths, **options):
    """Each field that ecCodes reads is in the slot that ecCodes' keys name, and every other slot is NaN."""
    paths = [paths] if isinstance(paths, str | Path) else paths
    groups, filled = open_store(store, **options), set()
    names = [field.variable for path in paths for field in gpudecode.scan(path)]
    arrays = {group: dict(dataset.variables) for group, dataset in groups.items()}  # xarray is slow to look things up
    indexes = {group: dict(dataset.indexes) for group, dataset in groups.items()}
    for name, expected in zip(names, read_expected(paths), strict=True):
        labels = {key: getattr(expected, key) for key in ("init_time", "lead_time", "member", "level")}
        slots = [
            (group, name, tuple(indexes[group][key].get_loc(labels[key]) for key in labels if key in array.dims))
            for group in groups
            if (array := arrays[group].get(name)) is not None
            and array.shape[-expected.values.ndim :] == expected.values.shape
            and array.attrs["grib_level"].startswith(str(expected.level_type))
            and all(labels[key] in indexes[group][key] for key in labels if key in array.dims)
        ]
        assert len(slots) == 1, (name, labels, slots)
        group, _, index = slots[0]
        array = arrays[group][name]
        assert tuple(array.attrs[f"grib_{key}"] for key in ("discipline", "category", "number")) == expected.code
        assert_agrees(array.values[index], expected)
        if not np.isnan(expected.values).all():
            filled.add(slots[0])
    assert count_fields(groups) == len(filled)


def count_fields(groups):
    """The slots that hold a value."""
    arrays = [array for dataset in groups.values() for array in dataset.data_vars.values()]
    grids = [[name for name in a.dims if name not in ("init_time", "lead_time", "member", "level")] for a in arrays]
    return sum(int(array.notnull().any(grid).sum()) for array, grid in zip(arrays, grids, strict=True))
