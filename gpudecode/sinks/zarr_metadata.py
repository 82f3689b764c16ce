"""The `zarr.json` documents and the coordinates of a Zarr store."""

import hashlib
import json
import threading
from collections.abc import Iterator, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.arithmetic import round_up
from gpudecode.grib.geometry import Geometry
from gpudecode.model import codec
from gpudecode.model.checksum import with_crc
from gpudecode.model.layout import Array, Group, Shape
from gpudecode.packed.configuration import Configuration
from gpudecode.sinks import cf
from gpudecode.sinks.protocol import Document

Node = dict[str, Any]  # the content of one `zarr.json`

# Fixed, so that a growing axis only adds to its last chunk, and a reader with older metadata is still right.
_GROWING_CHUNKS = {"init_time": 1024, "lead_time": 128, "member": 512, "level": 512}
_GRID_AXES = ("y", "x", "latitude", "longitude")
_POSITIONS_A_CHUNK = 1 << 20
_COORDINATE_COMPRESSION = "fast"
_FILL_VALUES = {"f": "NaN", "O": ""}  # by NumPy's kind of type; integers have 0


def documents(
    groups: Sequence[tuple[Group, Geometry]], compression: str, *, of_index: bool = False
) -> Iterator[list[Document]]:
    """The metadata in three waves: the chunks of coordinates, then the arrays, then the groups.

    An index has no shards and no checksums behind its fields, which lie in their files. Icechunk needs no consolidated
    metadata, and takes only slashes in keys.
    """
    coordinate_chunks: list[Document] = []
    array_documents = []
    group_documents = []
    all_nodes = {}
    for group, geometry in groups:
        nodes = {}
        for coordinate in cf.coordinates(group, geometry):
            separator = "/" if of_index else _separator_of(coordinate)
            nodes[coordinate.name] = _coordinate_node(group, coordinate, separator)
            coordinate_chunks += _coordinate_chunks(group, coordinate, separator)
        positions = cf.positions(geometry)
        if positions:
            nodes |= _position_nodes(group, positions)
            coordinate_chunks += _position_chunks(group, positions)
        for array in group.arrays.values():
            if of_index:
                nodes[array.name] = _referring_node(group, array, geometry)
            else:
                nodes[array.name] = _variable_node(group, array, geometry, compression)

        attributes = cf.group_attributes(group, geometry)
        group_documents.append(_json(f"{group.name}/zarr.json", _group_node(attributes, None if of_index else nodes)))
        all_nodes[group.name] = _group_node(attributes, {})
        for name, node in nodes.items():
            array_documents.append(_json(f"{group.name}/{name}/zarr.json", node))
            all_nodes[f"{group.name}/{name}"] = node

    names = [group.name for group, _ in groups]
    newest_format = max(group.format_version for group, _ in groups)
    root = _group_node(cf.root_attributes(names, newest_format), None if of_index else all_nodes)
    yield coordinate_chunks
    yield array_documents
    yield [*group_documents, _json("zarr.json", root)]


def _variable_node(group: Group, array: Array, geometry: Geometry, compression: str) -> Node:
    axes = group.axes_of(array)
    dtype = np.dtype(np.float32)
    chunk = [*group.chunk.along(axes), *group.tile]
    shard = [*group.shard.along(axes), *map(round_up, geometry.shape, group.tile)]
    sizes = cf.dimensions(group, array, geometry)
    node = _array_node(group, sizes, dtype, shard, cf.array_attributes(group, array, geometry))
    if compression == codec.PACKED and group.has_fields_in(array):
        inner = [Configuration.of(group, array).to_json(), codec.CRC32C]
    else:
        inner = codec.codecs(compression, dtype, checksum=group.has_checksums)
    node["codecs"] = codec.sharded(chunk, inner)
    return node


def _referring_node(group: Group, array: Array, geometry: Geometry) -> Node:
    """A variable of an index, whose chunks are fields."""
    chunk = [*Shape().along(group.axes_of(array)), *geometry.shape]
    sizes = cf.dimensions(group, array, geometry)
    node = _array_node(group, sizes, np.dtype(np.float32), chunk, cf.array_attributes(group, array, geometry))
    node["codecs"] = [Configuration.of(group, array).to_json()]
    return node


def _coordinate_node(group: Group, coordinate: cf.Coordinate, separator: str) -> Node:
    node = _array_node(group, coordinate.sizes, coordinate.values.dtype, _chunk_of(coordinate), coordinate.attributes)
    node["chunk_key_encoding"]["configuration"]["separator"] = separator
    return node


def _separator_of(coordinate: cf.Coordinate) -> str:
    """A window gains a dimension once it depends on the run. Dots keep its new keys clear of its old chunk `c/0`."""
    return "." if coordinate.name.endswith("_window") and len(coordinate.dimensions) > 1 else "/"


def _coordinate_chunks(group: Group, coordinate: cf.Coordinate, separator: str) -> Iterator[Document]:
    chunk = _chunk_of(coordinate)
    for position, window in codec.windows(coordinate.values.shape, chunk):
        values = np.asarray(coordinate.values[window])
        is_text = values.dtype.kind == "O"
        content = repr(values.tolist()).encode() if is_text else values.tobytes()
        key = f"{group.name}/{coordinate.name}/" + separator.join(["c", *map(str, position)])
        render = partial(_encode_chunk, group, values, chunk)
        yield Document(key, f"{values.size}:{_digest(content)}", render, is_of_grid=coordinate.name in _GRID_AXES)


def _chunk_of(coordinate: cf.Coordinate) -> tuple[int, ...]:
    return tuple(_GROWING_CHUNKS.get(dimension, size) for dimension, size in coordinate.sizes.items())


def _position_nodes(group: Group, positions: cf.Positions) -> dict[str, Node]:
    sizes = dict(zip(positions.dimensions, positions.shape, strict=True))
    return {
        name: _array_node(group, sizes, np.dtype(np.float64), _band_of(positions), attributes)
        for name, attributes in cf.POSITION_ATTRIBUTES.items()
    }


def _position_chunks(group: Group, positions: cf.Positions) -> Iterator[Document]:
    """Latitude and longitude, band by band. They never change, so their revision is empty."""
    chunk = _band_of(positions)
    for number, (position, _) in enumerate(codec.windows(positions.shape, chunk)):
        band = _Band(group, positions, chunk, number)
        for name in cf.POSITION_ATTRIBUTES:
            key = "/".join([group.name, name, "c", *map(str, position)])
            yield Document(key, "", partial(band.render, name))


def _band_of(positions: cf.Positions) -> tuple[int, ...]:
    rows, *columns = positions.shape
    rows_that_fit = max(_POSITIONS_A_CHUNK // prod(columns), 1)
    return (min(rows, rows_that_fit), *columns)


class _Band:
    """Renders the latitudes and the longitudes of some rows, which the projection gives both at once."""

    def __init__(self, group: Group, positions: cf.Positions, chunk: tuple[int, ...], number: int) -> None:
        self._group = group
        self._positions = positions
        self._chunk = chunk
        self._number = number
        self._computed: dict[str, NDArray[np.float64]] = {}
        self._lock = threading.Lock()

    def render(self, name: str) -> bytes:
        with self._lock:
            if name not in self._computed:
                self._computed.update(zip(cf.POSITION_ATTRIBUTES, self._compute(), strict=True))
        return _encode_chunk(self._group, self._computed.pop(name), self._chunk)

    def _compute(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        start = self._number * prod(self._chunk)
        stop = min(start + prod(self._chunk), prod(self._positions.shape))
        return self._positions.compute(np.arange(start, stop).reshape(-1, *self._chunk[1:]))


def _encode_chunk(group: Group, values: NDArray[Any], shape: tuple[int, ...]) -> bytes:
    data = bytes(codec.encode(codec.padded(values, shape, 0), _COORDINATE_COMPRESSION))
    return with_crc(data) if group.has_checksums else data


def _array_node(
    group: Group, sizes: dict[str, int], dtype: np.dtype[Any], chunk: Sequence[int], attributes: dict[str, Any]
) -> Node:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(sizes.values()),
        "dimension_names": list(sizes),
        "data_type": "string" if dtype.kind == "O" else dtype.name,
        "fill_value": _FILL_VALUES.get(dtype.kind, 0),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": codec.codecs(_COORDINATE_COMPRESSION, dtype, checksum=group.has_checksums),
        "attributes": attributes,
    }


def _group_node(attributes: dict[str, Any], members: dict[str, Node] | None) -> Node:
    node: Node = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        node["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    return node


def _json(key: str, node: Node) -> Document:
    text = json.dumps(node).encode()
    return Document(key, _digest(text), lambda: text, has_attributes=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
