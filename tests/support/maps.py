"""Files of whole maps with given values, and files of polygons."""

import json
from datetime import timedelta

import numpy as np

import gpudecode
from tests.support import labelled, packer
from tests.support import messages as m

EARTH_KM = 6371


class Grid:
    """A regular grid from its north-western point."""

    def __init__(self, rows=30, columns=40, north=38, west=135, step=(0.1, 0.125), scan=0):
        self.shape, self.step = (rows, columns), step
        self.latitude = north - step[0] * np.arange(rows)
        self.longitude = west + step[1] * np.arange(columns)
        if scan & 0x40:
            self.latitude = self.latitude[::-1]
        corners = [(self.latitude[end], self.longitude[end] % 360) for end in (0, -1)]
        self.section = m.latlon(rows, columns, *corners, scan, steps=step)

    def random(self, seed=0, *more):
        return np.random.default_rng(seed).gamma(0.7, 8, (*more, *self.shape)).astype(np.float32)


def field(values, definition=None):
    data = np.asarray(values, ">f4").ravel()
    present = ~np.isnan(data)
    bitmap = None if present.all() else np.packbits(present).tobytes()
    packed = packer.Packed(packer.Packing(4, int(present.sum()), bits=32), data[present].tobytes(), bitmap)
    return m.field(definition, packer.Case(packed, None))


def total(values, start, end, member=None, init=m.INIT):
    """Rain over these hours."""
    after = m.interval(init + timedelta(hours=end), m.time_range(1, end - start))
    ensemble = b"" if member is None else labelled.member(member, 3)
    return field(values, m.product(8 if member is None else 11, (1, 8), time=start, after=ensemble + after))


def write(folder, section, *fields, name="in.grib2", **options):
    """Arrays become temperatures, an hour apart."""
    parts = [each if isinstance(each, bytes) else field(each, m.product(time=n)) for n, each in enumerate(fields)]
    folder.mkdir(exist_ok=True)
    return m.write(folder, m.message(*parts, grid=section, **options), name)


def opened(source, **options):
    """The one group of some sources, without its axes of length 1 in time."""
    (group,) = gpudecode.open(source, **options).children.values()
    dataset = group.to_dataset().load()
    return dataset.squeeze([axis for axis in ("init_time", "lead_time") if dataset.sizes.get(axis) == 1])


def geojson(path, shapes, **more):
    """`shapes` are shapely's by their names, or pairs of properties and a shape."""
    pairs = [({"name": name}, shape) for name, shape in shapes.items()] if isinstance(shapes, dict) else shapes
    features = [
        {"type": "Feature", "properties": properties, "geometry": getattr(shape, "__geo_interface__", shape)}
        for properties, shape in pairs
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **more}, ensure_ascii=False))
    return path


def km_between(latitude, longitude, other_latitude, other_longitude):
    north, east, other_north, other_east = map(np.radians, (latitude, longitude, other_latitude, other_longitude))
    haversine = np.sin((north - other_north) / 2) ** 2
    haversine = haversine + np.cos(north) * np.cos(other_north) * np.sin((east - other_east) / 2) ** 2
    return 2 * EARTH_KM * np.arcsin(np.sqrt(haversine.clip(0, 1)))


def positions(dataset):
    latitude, longitude = dataset["latitude"].values, dataset["longitude"].values
    return np.meshgrid(latitude, longitude, indexing="ij") if "latitude" in dataset.dims else (latitude, longitude)
