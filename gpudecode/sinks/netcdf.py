"""One NetCDF-4 file that follows CF.

It has the variables of a Zarr store, on the axes of `netcdf_axes`. One group lies at the root, and several are
NetCDF groups.

Compressing is most of the work, and the netCDF library would do it on one thread. So it only lays the file out.
The chunks are compressed on all cores, and HDF5 stores them as they come.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any, NamedTuple

import h5py
import imagecodecs
import netCDF4
import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import NAMED_PLACES, Geometry
from gpudecode.model import codec
from gpudecode.model.layout import Array, Group, Slot
from gpudecode.model.task import Shard
from gpudecode.sinks import cf, netcdf_axes
from gpudecode.sinks.protocol import FileOptions
from gpudecode.sinks.rows import place_column
from gpudecode.statistics import Values
from gpudecode.storage.one_file import FileEnds
from gpudecode.system import path_for_netcdf
from gpudecode.version import FORMAT_VERSION, VERSION

_DEFLATE_LEVELS = {"fast": 1, "small": 6, "none": 0}
_POSITIONS_A_CHUNK = 1 << 18
_NO_CACHE = 1  # bytes; the default is 64 MB for every variable
# Attributes survive a copy by xarray, so they cannot show that a file is ours. These bytes follow the end of HDF5's
# own data. Readers ignore them, no copy has them, and HDF5 cuts them off when it changes the file.
_TRAILER = b"\nwritten by gpudecode, trailer version 1\n"
# Release 1.1.0 wrote no trailer. xarray shortens these units of time, and cdo and NCO sign their work.
_MARKS_OF_1_1 = (b"gpudecode 1.1.0, from GRIB2", b"seconds since 1970-01-01 00:00:00")
_MARKS_OF_OTHERS = (b"Climate Data Operators", b"netCDF Operators")


class _Chunk(NamedTuple):
    """One chunk of HDF5, as it is stored."""

    variable: str
    start: tuple[int, ...]  # along each dimension
    data: bytes


class _ChunkEncoder:
    """Cuts the chunks of a shard into tiles, and passes each through the filters that the file declares."""

    def __init__(self, shard: Shard, geometry: Geometry, level: int) -> None:
        self._shard = shard
        self._grid = geometry.shape
        self._level = level

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> list[_Chunk]:
        group = self._shard.group
        shape = self._shard.chunk_shape
        axes = netcdf_axes.axes_of(group, self._shard.arrays[0])
        first = [number * size for number, size in zip(position.along(axes), shape.along(axes), strict=True)]
        sizes = dict(zip(axes, _chunk_sizes(group, self._shard.arrays[0]), strict=True))
        slots = tuple(slice(sizes.get(axis, 1)) for axis in shape._fields)
        chunks = []
        for array, fields in zip(self._shard.arrays, values, strict=True):
            part = fields.reshape(*shape, *self._grid)[slots]
            for _, tile in codec.windows(self._grid, group.tile):
                whole = codec.padded(part[(..., *tile)], (*part.shape[: len(shape)], *group.tile), np.nan)
                chunks.append(_Chunk(array.name, (*first, *(side.start for side in tile)), self._filtered(whole)))
        return chunks

    def stored_encoding(self, position: Slot) -> None:
        return None

    def _filtered(self, values: Values) -> bytes:
        if not self._level:
            return values.tobytes()
        shuffled = np.ascontiguousarray(values.reshape(-1, 1).view(np.uint8).T)
        return bytes(imagecodecs.deflate_encode(shuffled, self._level))


class NetcdfFile:
    """Writes one NetCDF file, as `WholeFile` describes it."""

    def __init__(self, path: str, groups: Sequence[tuple[Group, Geometry]], options: FileOptions) -> None:
        self._path = path
        self._groups = groups
        self._level = _DEFLATE_LEVELS[options.compression]
        with _as_os_error():
            with path_for_netcdf(path) as name, netCDF4.Dataset(name, "w", format="NETCDF4") as root:
                root.setncatts(cf.conventions(FORMAT_VERSION) | {"history": f"gpudecode {VERSION}, from GRIB2"})
                if len(groups) > 1:
                    root.setncatts(cf.root_attributes([group.name for group, _ in groups], FORMAT_VERSION))
                for group, geometry in groups:
                    self._lay_out(root.createGroup(group.name) if len(groups) > 1 else root, group, geometry)
            self._file = h5py.File(path, "r+", locking=False)
            for group, _ in groups:
                for name in group.arrays:  # along an unlimited dimension, HDF5 starts with no room
                    times = group.lead_time if netcdf_axes.has_time_axis(group) else group.init_time
                    self._home_of(group)[name].resize(len(times), axis=0)

    @staticmethod
    def is_own(file: FileEnds) -> bool:
        if file.tail.endswith(_TRAILER):
            return True
        is_signed_by_others = any(mark in file.head for mark in _MARKS_OF_OTHERS)
        return all(mark in file.head for mark in _MARKS_OF_1_1) and not is_signed_by_others

    def encoder(self, shard: Shard, geometry: Geometry) -> _ChunkEncoder:
        return _ChunkEncoder(shard, geometry, self._level)

    def append(self, shard: Shard, position: Slot, encoded: list[_Chunk]) -> None:
        home = self._home_of(shard.group)
        variables = {array.name: home[array.name].id for array in shard.arrays}
        with _as_os_error():
            for variable, start, data in encoded:
                variables[variable].write_direct_chunk(start, data)

    def finish(self) -> None:
        with _as_os_error():
            self._file.close()
        with open(self._path, "ab") as file:
            file.write(_TRAILER)

    def notices(self) -> Iterator[str]:
        yield from filter(None, (netcdf_axes.why_no_time_bounds(group) for group, _ in self._groups))
        if any(
            place_column(geometry) in NAMED_PLACES and netcdf_axes.has_bounds(group) for group, geometry in self._groups
        ):
            yield 'the file has time_bounds: in xarray, call drop_dims("bounds") first, or to_dataframe() doubles rows'
        if len(self._groups) > 1:
            yield (
                f"the file has the groups {', '.join(group.name for group, _ in self._groups)}. cdo reads only a file "
                "of one: choose it with --group"
            )
            return
        ((group, _),) = self._groups
        axes = max((netcdf_axes.axes_of(group, array) for array in group.arrays.values()), key=len)
        if len(axes) > netcdf_axes.MOST_AXES_IN_CDO:
            yield (
                f"cdo skips variables that have all of {', '.join(axes)}. It takes one run, with either members or "
                "levels: choose with --init-time, --latest, --member, --level or --ensemble"
            )

    def close(self) -> None:
        with _as_os_error():
            self._file.close()

    def _home_of(self, group: Group) -> Any:
        return self._file[group.name] if len(self._groups) > 1 else self._file

    def _lay_out(self, home: Any, group: Group, geometry: Geometry) -> None:
        """Write all that describes a group, and create its variables."""
        home.setncatts(netcdf_axes.group_attributes(group, geometry))
        home.createDimension(netcdf_axes.time_name(group), None)  # for ncrcat
        for coordinate in netcdf_axes.with_time_bounds(group, netcdf_axes.coordinates(group, geometry)):
            _write_coordinate(home, coordinate)
        positions = cf.positions(geometry)
        if positions:
            self._write_positions(home, positions)
        for array in group.arrays.values():
            dimensions = netcdf_axes.dimensions(group, array, geometry)
            chunk = [*_chunk_sizes(group, array), *group.tile]
            variable = self._create(home, array.name, np.float32, dimensions, chunk)
            variable.setncatts(_typed(netcdf_axes.array_attributes(group, array, geometry)))
            if len(geometry.shape) == 1:  # or cdo would take members or levels for the rows of a grid
                variable.setncattr("CDI_grid_type", "unstructured")

    def _write_positions(self, home: Any, positions: cf.Positions) -> None:
        rows, *columns = positions.shape
        band = min(max(_POSITIONS_A_CHUNK // prod(columns), 1), rows)
        variables = []
        for name, attributes in cf.POSITION_ATTRIBUTES.items():
            variables.append(self._create(home, name, np.float64, positions.dimensions, [band, *columns]))
            variables[-1].setncatts(attributes)
        for start in range(0, rows, band):
            stop = min(start + band, rows)
            points = np.arange(start * prod(columns), stop * prod(columns)).reshape(-1, *columns)
            for variable, values in zip(variables, positions.compute(points), strict=True):
                variable[start:stop] = values

    def _create(self, home: Any, name: str, dtype: Any, dimensions: Sequence[str], chunk: list[int]) -> Any:
        return home.createVariable(
            name,
            dtype,
            dimensions,
            compression="zlib" if self._level else None,
            complevel=self._level,
            shuffle=bool(self._level),
            chunksizes=chunk,
            fill_value=dtype(np.nan),
            chunk_cache=_NO_CACHE,
        )


def _chunk_sizes(group: Group, array: Array) -> list[int]:
    """The slots of a chunk along each axis that an array has. Unlike in Zarr, none may be longer than its axis."""
    chunk = group.chunk_of(array)
    return [min(getattr(chunk, axis), len(getattr(group, axis))) for axis in netcdf_axes.axes_of(group, array)]


def _write_coordinate(home: Any, coordinate: cf.Coordinate) -> None:
    for dimension, size in coordinate.sizes.items():
        if dimension not in home.dimensions:
            home.createDimension(dimension, size)
    values = coordinate.values
    if values.dtype.kind == "O":
        _write_texts(home, coordinate)
        return
    fill_value = None
    if values.dtype == np.int64:  # times, which more programs read as doubles. Those hold every second exactly
        is_missing = values == cf.NOT_A_TIME
        values = np.where(is_missing, np.nan, values)
        fill_value = np.nan if is_missing.any() else None
    is_unlimited = any(home.dimensions[dimension].isunlimited() for dimension in coordinate.dimensions)
    chunk = values.shape if is_unlimited else None  # by default, each time would be a chunk
    variable = home.createVariable(
        coordinate.name, values.dtype, coordinate.dimensions, fill_value=fill_value, chunksizes=chunk
    )
    variable.setncatts(coordinate.attributes)
    variable[...] = values


def _write_texts(home: Any, coordinate: cf.Coordinate) -> None:
    """Write names as characters, which xarray joins again. An axis of strings makes cdo skip a variable."""
    texts = np.array([text.encode() for text in coordinate.values], "S")
    length = home.createDimension(f"{coordinate.name}_name_length", texts.itemsize)
    variable = home.createVariable(coordinate.name, "S1", (*coordinate.dimensions, length))
    variable[...] = texts.view("S1").reshape(len(texts), -1)
    variable.setncatts(coordinate.attributes | {"_Encoding": "utf-8"})


def _typed(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a variable in the types that CF asks for, and that older readers know."""
    typed = {key: np.int32(value) if isinstance(value, int) else value for key, value in attributes.items()}
    if "flag_values" in typed:
        typed["flag_values"] = np.array(typed["flag_values"], np.float32)
    return typed


@contextmanager
def _as_os_error() -> Iterator[None]:
    """The libraries report a full disk, like every failure within HDF5, as a RuntimeError that names no cause."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{error}; is the disk full?") from None
