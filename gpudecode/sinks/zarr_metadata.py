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

from gpudecode.grib.geometry import Geometry
from gpudecode.sinks import cf, zarr_codec
from gpudecode.sinks.layout import Array, Group
from gpudecode.sinks.protocol import Document

# Fixed, so that a growing axis only adds to its last chunk, and a reader with older metadata is still right.
_GROWING_CHUNKS = {"init_time": 1024, "lead_time": 128, "member": 512, "level": 512}
_POSITIONS_A_CHUNK = 1 << 20
_COORDINATE_COMPRESSION = "fast"


def documents(groups: Sequence[tuple[Group, Geometry]], compression: str) -> Iterator[list[Document]]:
    chunks: list[Document] = []
    arrays, parents, tree = [], [], {}
    for group, geometry in groups:
        nodes = {}
        for coordinate in cf.coordinates(group, geometry):
            nodes[coordinate.name] = _coordinate(group.name, coordinate, chunks)
        if positions := cf.positions(geometry):
            nodes |= _positions(group.name, positions, chunks)
        for array in group.arrays.values():
            nodes[array.name] = _variable(group, array, geometry, compression)
        attributes = cf.group_attributes(group, geometry)
        arrays += [_json(f"{group.name}/{name}/zarr.json", node) for name, node in nodes.items()]
        parents.append(_json(f"{group.name}/zarr.json", _group(attributes, nodes)))
        tree[group.name] = _group(attributes, {})
        tree |= {f"{group.name}/{name}": node for name, node in nodes.items()}
    yield chunks
    yield arrays
    yield [*parents, _json("zarr.json", _group(cf.root_attributes(group.name for group, _ in groups), tree))]


def _variable(group: Group, array: Array, geometry: Geometry, compression: str) -> dict[str, Any]:
    axes, dtype = group.axes_of(array), np.dtype(np.float32)
    chunk = [group.stack[axis] for axis in axes] + list(group.tile)
    grid = [-(-size // step) * step for size, step in zip(geometry.shape, group.tile, strict=True)]
    codecs = zarr_codec.sharded(chunk, zarr_codec.codecs(compression, dtype))
    sizes, attributes = cf.dimensions(group, array, geometry), cf.array_attributes(group, array, geometry)
    return _array(sizes, dtype, [group.box[axis] for axis in axes] + grid, attributes) | {"codecs": codecs}


def _coordinate(group: str, coordinate: cf.Coordinate, chunks: list[Document]) -> dict[str, Any]:
    name, dimensions, attributes, values = coordinate
    sizes = dict(zip(dimensions, values.shape, strict=True))
    chunk = tuple(_GROWING_CHUNKS.get(dimension, size) for dimension, size in sizes.items())
    for number, window in zarr_codec.windows(values.shape, chunk):
        part = np.asarray(values[window])
        content = repr(part.tolist()).encode() if part.dtype.kind == "O" else part.tobytes()
        key = "/".join([group, name, "c", *map(str, number)])
        chunks.append(Document(key, f"{part.size}:{_digest(content)}", partial(_chunk, part, chunk)))
    return _array(sizes, values.dtype, chunk, attributes)


def _positions(group: str, positions: cf.Positions, chunks: list[Document]) -> dict[str, dict[str, Any]]:
    rows, *rest = positions.shape
    chunk = (min(rows, max(_POSITIONS_A_CHUNK // prod(rest), 1)), *rest)

    def renderer(band: int) -> Any:
        lock, waiting = threading.Lock(), dict[str, NDArray[np.float64]]()

        def render(name: str) -> bytes:
            with lock:  # the projection gives both coordinates at once
                if name not in waiting:
                    points = np.arange(band * prod(chunk), min((band + 1) * prod(chunk), prod(positions.shape)))
                    computed = positions.compute(points.reshape(-1, *rest))
                    waiting.update(zip(cf.POSITION_ATTRIBUTES, computed, strict=True))
            return _chunk(waiting.pop(name), chunk)

        return render

    for band in range(-(-rows // chunk[0])):
        render = renderer(band)
        for name in cf.POSITION_ATTRIBUTES:
            chunks.append(Document(f"{group}/{name}/c/{band}{'/0' * len(rest)}", "", partial(render, name)))
    sizes = dict(zip(positions.dimensions, positions.shape, strict=True))
    return {name: _array(sizes, np.dtype(np.float64), chunk, about) for name, about in cf.POSITION_ATTRIBUTES.items()}


def _chunk(values: NDArray[Any], shape: tuple[int, ...]) -> bytes:
    return zarr_codec.encode(zarr_codec.padded(values, shape, 0), _COORDINATE_COMPRESSION)


def _array(sizes: dict[str, int], dtype: np.dtype[Any], chunk: Sequence[int], about: dict[str, Any]) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(sizes.values()),
        "dimension_names": list(sizes),
        "data_type": "string" if dtype.kind == "O" else dtype.name,
        "fill_value": {"f": "NaN", "O": ""}.get(dtype.kind, 0),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": zarr_codec.codecs(_COORDINATE_COMPRESSION, dtype),
        "attributes": about,
    }


def _group(attributes: dict[str, Any], members: dict[str, Any]) -> dict[str, Any]:
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes, "consolidated_metadata": consolidated}


def _json(key: str, node: dict[str, Any]) -> Document:
    text = json.dumps(node).encode()
    return Document(key, _digest(text), lambda: text)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
