"""One cloud-optimised GeoTIFF, with a named band for each map.

GDAL writes that layout only as a copy of a whole raster. So the maps first go into a plain, sparse TIFF in a temporary
folder, which has a band for every slot. The copy takes the bands that have got a map.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.transform import Affine
from rasterio.windows import Window

from gpudecode.errors import UsageError
from gpudecode.grib.geometry import Floats, Geometry, LatLon, Projected
from gpudecode.grib.labels import seconds_label
from gpudecode.grib.levels import AXIS_UNITS
from gpudecode.grib.value_kinds import ValueKind
from gpudecode.model.layout import Array, Group, LatestGroup, Slot, is_daily, models_of, run_label
from gpudecode.model.task import Shard
from gpudecode.sinks import cf
from gpudecode.sinks.protocol import FileOptions
from gpudecode.sinks.shapes import extent_of
from gpudecode.statistics import Values
from gpudecode.storage.one_file import FileEnds
from gpudecode.version import VERSION

MOST_BANDS = 1000  # GDAL holds a block of every band at once

_BLOCK = 256
_CACHE_BYTES = 32 << 20
_COMPRESSIONS: dict[str, dict[str, Any]] = {
    "fast": {"compress": "DEFLATE", "level": 1, "predictor": "YES"},
    "small": {"compress": "DEFLATE", "level": 6, "predictor": "YES"},
    "none": {"compress": "NONE"},
}
_TRAILER = b"\nwritten by gpudecode, trailer version 1\n"  # which readers ignore, and no copy has
_SECONDS_A_DAY = 86400
_DESCRIBING = ("long_name", "standard_name", "units", "cell_methods", "flag_values", "flag_meanings", "comment")


class _Raster(NamedTuple):
    """How a grid becomes a raster whose rows run from north to south, and its columns from west to east."""

    rows: slice
    columns: NDArray[np.intp]
    transform: Any
    crs: str


class _MapEncoder(NamedTuple):
    """Picks the maps of a chunk, as `Encoder` describes it."""

    shard: Shard

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> list[tuple[Array, Slot, Values]]:
        shape = self.shard.chunk_shape
        slots = np.transpose(np.unravel_index(np.flatnonzero(filled), shape)) + np.multiply(position, shape)
        return [
            (array, Slot(*slot), fields[number])
            for array, fields in zip(self.shard.arrays, values, strict=True)
            for number, slot in zip(np.flatnonzero(filled), slots.tolist(), strict=True)
        ]

    def stored_encoding(self, position: Slot) -> None:
        return None


class GeotiffFile:
    """Writes one GeoTIFF, as `WholeFile` describes it."""

    def __init__(self, path: str, groups: Sequence[tuple[Group, Geometry]], options: FileOptions) -> None:
        self._path = path
        self._compression = options.compression
        self._groups = [group for group, _ in groups]
        self._geometries = {group.name: geometry for group, geometry in groups}
        self._rasters = _rasters_of(groups)
        self._bands = {key: band for band, key in enumerate(_slots_of(self._groups), 1)}
        self._written: list[int] = []

        group, geometry = groups[0]
        raster = self._rasters[group.name]
        height, width = geometry.shape
        with ExitStack() as stack, _gdal():
            self._plain_path = f"{stack.enter_context(tempfile.TemporaryDirectory())}/bands.tif"
            self._plain = stack.enter_context(
                rasterio.open(
                    self._plain_path,
                    "w",
                    driver="GTiff",
                    width=width,
                    height=height,
                    count=len(self._bands),
                    crs=raster.crs,
                    transform=raster.transform,
                    dtype="float32",
                    nodata=np.nan,
                    tiled=True,
                    interleave="band",
                    sparse_ok=True,
                    bigtiff="IF_SAFER",
                )
            )
            self._plain.update_tags(TIFFTAG_SOFTWARE=f"gpudecode {VERSION}")
            self._closing = stack.pop_all()

    @staticmethod
    def is_own(file: FileEnds) -> bool:
        return file.tail.endswith(_TRAILER)

    def encoder(self, shard: Shard, geometry: Geometry) -> _MapEncoder:
        return _MapEncoder(shard)

    def append(self, shard: Shard, position: Slot, encoded: list[tuple[Array, Slot, Values]]) -> None:
        group = shard.group
        raster, geometry = self._rasters[group.name], self._geometries[group.name]
        for array, slot, values in encoded:
            band = self._bands[group.name, array.name, slot]
            rows = values.reshape(geometry.shape)[raster.rows]
            tags = _tags_of(group, array, slot, geometry)
            with _gdal():
                for top in range(0, len(rows), _BLOCK):
                    strip = rows[top : top + _BLOCK, raster.columns]
                    self._plain.write(strip, band, window=Window(0, top, *strip.shape[::-1]))
                self._plain.set_band_description(band, _name_of(tags, names_group=len(self._groups) > 1))
                self._plain.set_band_unit(band, tags.get("units", ""))
                self._plain.update_tags(band, **tags)
            self._written.append(band)

    def finish(self) -> None:
        kinds = {series.kind for group in self._groups for series in group.series.values()}
        bands = ",".join(map(str, sorted(self._written)))
        with _gdal():
            self._plain.close()
            rasterio.shutil.copy(
                f"vrt://{self._plain_path}?bands={bands}" if bands else self._plain_path,
                self._path,
                driver="COG",
                blocksize=_BLOCK,
                bigtiff="IF_SAFER",
                resampling="NEAREST" if kinds & {ValueKind.CATEGORY, ValueKind.ANGLE} else "AVERAGE",
                **_COMPRESSIONS[self._compression],
            )
        with open(self._path, "ab") as file:
            file.write(_TRAILER)

    def notices(self) -> Iterator[str]:
        if len(self._written) > 2:
            yield "QGIS takes the first three bands for colours; choose one band under Singleband pseudocolor"

    def close(self) -> None:
        self._closing.close()


@contextmanager
def _gdal() -> Iterator[None]:
    """GDAL with a small cache, and no files beside the output. Its errors become those of the system."""
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO"):
            yield
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        raise OSError(f"{error}; is the disk full?") from None


def _slots_of(groups: Sequence[Group]) -> Iterator[tuple[str, str, Slot]]:
    """The group, the array and the slot of every band, in their order. Raises UsageError if there are too many."""
    extents = [
        (group, array, extent_of(group) if array.has_members else extent_of(group)._replace(member=1))
        for group in groups
        for array in group.arrays.values()
    ]
    count = sum(prod(extent) for *_, extent in extents)
    if count > MOST_BANDS:
        raise UsageError(
            f"the GeoTIFF would have {count:,} bands, one for each map, and the most is {MOST_BANDS:,}; choose fewer "
            "with --variable, --lead-time, --init-time or --ensemble, or write .nc or .zarr"
        )
    for group, array, extent in extents:
        yield from ((group.name, array.name, Slot(*slot)) for slot in product(*map(range, extent)))


def _rasters_of(groups: Sequence[tuple[Group, Geometry]]) -> dict[str, _Raster]:
    rasters = {group.name: _raster_of(geometry, group) for group, geometry in groups}
    (first, first_geometry), *others = groups
    for group, geometry in others:
        one, other = rasters[first.name], rasters[group.name]
        is_alike = (geometry.shape, other.crs) == (first_geometry.shape, one.crs)
        if not (is_alike and np.allclose(one.transform, other.transform)):
            raise UsageError(
                f"a GeoTIFF has one grid, and {first.name} and {group.name} lie on two; choose one with --group, or "
                "bring them together with --regrid and --bbox"
            )
    return rasters


def _raster_of(geometry: Geometry, group: Group) -> _Raster:
    """Plain latitudes and longitudes count as WGS 84, whatever sphere the model has, as is the custom."""
    is_in_metres = isinstance(geometry, Projected) and geometry.axes[1].attributes["units"] == "m"
    steps = [np.diff(axis.values) for axis in geometry.axes] if is_in_metres or isinstance(geometry, LatLon) else []
    if not (steps and all(each.size and np.allclose(each, each[0], rtol=1e-4) for each in steps)):
        raise UsageError(
            f"a GeoTIFF needs two or more evenly spaced rows and columns, and {group.name} ({group.parsed_grid}) has "
            "none such here; add --regrid STEP, or take a larger --bbox"
        )
    y, x = (axis.values for axis in geometry.axes)
    down, across = (abs(each.mean()) for each in steps)
    if not is_in_metres:
        x = _as_maps_have_them(x, wraps=geometry.wraps)
    transform = Affine(across, 0, x.min() - across / 2, 0, -down, y.max() + down / 2)
    crs = geometry.crs["crs_wkt"] if is_in_metres and geometry.crs else "EPSG:4326"
    return _Raster(slice(None, None, -1 if y[0] < y[-1] else 1), x.argsort(), transform, crs)


def _as_maps_have_them(longitudes: Floats, *, wraps: bool) -> Floats:
    """From -180 to 180. A region across the date line stays in one piece."""
    west = longitudes if wraps else longitudes.min()
    turned: Floats = longitudes - 360 * np.floor((west + 180) / 360)
    return turned


def _tags_of(group: Group, array: Array, slot: Slot, geometry: Geometry) -> dict[str, str]:
    """What a band holds. Times are in UTC."""
    tags = {"variable": array.name, "group": group.name, "model": cf.model_of(group)}
    if group.level:
        tags["level"] = f"{group.level[slot.level]:g} {AXIS_UNITS[group.vertical]}".removesuffix(" 1")
    if array.has_members:
        tags["member"] = str(group.member[slot.member])
    run, lead_time = group.init_time[slot.init_time], group.lead_time[slot.lead_time]
    if window := group.series[array.series].window_at(run, lead_time):
        tags["window"] = seconds_label(window)
    if isinstance(group, LatestGroup) and is_daily(group):
        tags["date"] = run_label(group.dates[slot.lead_time] * _SECONDS_A_DAY).removesuffix("T00:00")
        tags["timezone"] = group.timezone or "UTC"
    else:
        tags["valid_time"] = f"{run_label(run + lead_time)}Z"
        if not models_of(group):
            tags["init_time"] = f"{run_label(group.runs[slot.lead_time] if isinstance(group, LatestGroup) else run)}Z"
    about = cf.meaning(group, array, geometry)
    return tags | {key: str(about[key]) for key in _DESCRIBING if key in about}


def _name_of(tags: dict[str, str], *, names_group: bool) -> str:
    """Such as `temperature, 850 hPa, member 1, 2026-07-14T06:00Z, run 2026-07-14T00:00Z`."""
    words = [f"{tags['group']}/{tags['variable']}" if names_group else tags["variable"]]
    if "level" in tags:
        words.append(tags["level"] if " " in tags["level"] else f"level {tags['level']}")
    if "member" in tags:
        words.append(f"member {tags['member']}")
    words.append(tags.get("date") or tags["valid_time"])
    if tags.get("init_time") != tags.get("valid_time") and "init_time" in tags:
        words.append(f"run {tags['init_time']}")
    return ", ".join(words)
