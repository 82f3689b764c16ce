"""Areas: named polygons, as plain arrays. Only `area_files.py` needs shapely and pyogrio."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpudecode.arithmetic import ranges
from gpudecode.attachment import Attachment
from gpudecode.grib.geometry import Floats, Indices
from gpudecode.sites.site import Site, others_of, with_others


class Outlines(NamedTuple):
    """Closed rings in degrees, one after another. Outer rings run anticlockwise, and holes clockwise.

    An edge is straight in latitude and longitude. No longitude jumps at the date line.
    """

    longitude: Floats
    latitude: Floats
    starts: Indices  # of each ring among the vertices, and last their number
    owners: Indices  # the number of each ring's area; they ascend

    @property
    def rings(self) -> Indices:
        """The number of each vertex's ring."""
        return np.repeat(np.arange(self.owners.size), np.diff(self.starts))

    def range_of(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest in each ring, of a value for each vertex."""
        return np.minimum.reduceat(values, self.starts[:-1]), np.maximum.reduceat(values, self.starts[:-1])

    def only(self, rings: Indices) -> "Outlines":
        lengths = np.diff(self.starts)[rings]
        vertices = ranges(self.starts[rings], lengths)
        starts = np.append(0, lengths.cumsum())
        return Outlines(self.longitude[vertices], self.latitude[vertices], starts, self.owners[rings])

    def with_edges_up_to(self, degrees: float) -> "Outlines":
        """The same rings, with their longer edges cut into equal parts."""
        east, north = (np.diff(values, append=0) for values in (self.longitude, self.latitude))
        parts = np.ceil(np.maximum(abs(east), abs(north)) / degrees).astype(np.intp).clip(1)
        parts[self.starts[1:] - 1] = 1  # the last vertex of a ring begins no edge
        if parts.max(initial=1) == 1:
            return self
        shares = ranges(np.zeros_like(parts), parts) / parts.repeat(parts)
        longitude = self.longitude.repeat(parts) + shares * east.repeat(parts)
        latitude = self.latitude.repeat(parts) + shares * north.repeat(parts)
        return Outlines(longitude, latitude, np.append(0, parts.cumsum())[self.starts], self.owners)


@dataclass(frozen=True)
class Areas:
    """The areas of one file. Equal files give equal areas."""

    attachment: Attachment
    notices: tuple[str, ...] = field(default=(), compare=False)  # about what had to be assumed of the file

    @classmethod
    def of(cls, digest: str, sites: Sequence[Site], outlines: Outlines, notices: Sequence[str]) -> "Areas":
        rows = json.dumps([[*site, others_of(site)] for site in sites]).encode()
        arrays = {"sites": np.frombuffer(rows, np.uint8), **outlines._asdict()}
        return cls(Attachment.of(digest, arrays), tuple(notices))

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        """The name of each area, a place within it, and its other properties."""
        rows = json.loads(self.attachment.arrays["sites"].tobytes())
        return tuple(with_others(Site(*site), others) for *site, others in rows)

    @property
    def outlines(self) -> Outlines:
        return Outlines(*(self.attachment.arrays[name] for name in Outlines._fields))
