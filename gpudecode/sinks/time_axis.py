"""A group as `cf` describes it, but with a plain `time` axis where it has one value for each valid time.

That is the only kind of time that cdo, GDAL and most viewers understand.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import Array, Group, LatestGroup
from gpudecode.sinks import cf


def applies_to(group: Group) -> bool:
    return len(group.init_time) == 1


def dimensions(group: Group, array: Array, geometry: Geometry) -> list[str]:
    names = list(cf.dimensions(group, array, geometry))
    return ["time", *names[2:]] if applies_to(group) else names


def coordinates(group: Group, geometry: Geometry) -> Iterator[cf.Coordinate]:
    by_name = {coordinate.name: coordinate for coordinate in cf.coordinates(group, geometry)}
    if not applies_to(group):
        yield from by_name.values()
        return

    valid_time = by_name.pop("valid_time")
    times = valid_time.values[0]
    yield cf.Coordinate("time", ("time",), valid_time.attributes | {"axis": "T"}, times)

    # What belongs to a run is one value; in the newest forecast it is one for each time.
    is_latest = isinstance(group, LatestGroup)
    runs = np.array(group.runs if isinstance(group, LatestGroup) else group.init_time[0], np.int64)
    along = ("time",) if is_latest else ()
    yield by_name.pop("init_time")._replace(dimensions=along, values=runs)
    yield by_name.pop("lead_time")._replace(dimensions=("time",), values=times - runs)
    if "model_version" in by_name:
        versions = [group.model_versions.get(run, cf.NOT_A_TIME) for run in runs.ravel().tolist()]
        yield by_name.pop("model_version")._replace(dimensions=along, values=np.reshape(versions, runs.shape))

    for coordinate in by_name.values():
        is_window = "lead_time" in coordinate.dimensions
        yield coordinate._replace(dimensions=("time",), values=coordinate.values.ravel()) if is_window else coordinate


def array_attributes(group: Group, array: Array, geometry: Geometry) -> dict[str, Any]:
    attributes = cf.array_attributes(group, array, geometry)
    if applies_to(group):
        attributes["coordinates"] = attributes["coordinates"].replace("valid_time", "init_time lead_time")
        if "cell_methods" in attributes:
            attributes["cell_methods"] = attributes["cell_methods"].replace("lead_time:", "time:")
    return attributes
