"""Fuzzes the files of --areas, and the tiles of the 250 m radar. Needs atheris and the areas extra.

Usage, from the root of the checkout: python -m fuzz.places [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import json
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.sites", "gpudecode.grib.tiles", "gpudecode.backends.tiles"]):
    from gpudecode.backends.dispatch import decode_parts, host_backend
    from gpudecode.backends.parts import Parts
    from gpudecode.backends.protocol import Packed
    from gpudecode.errors import UsageError
    from gpudecode.grib.packing import TILES
    from gpudecode.grib.tiles import COLUMNS, ROWS, with_tiles_joined
    from gpudecode.products.pooling import over_areas
    from gpudecode.sites.area_files import read_areas
    from tests.products.test_tiles import nowcast
    from tests.support import grids, maps
    from tests.support import messages as m

GEOMETRIES = [grids.geometry(section) for section in (maps.Grid(10, 18, 90, 0, (20, 20)).section, grids.lambert())]
PARTS = Parts.of_rows(ROWS * COLUMNS, 5756 * COLUMNS + 6880, COLUMNS, (24, 24))
FILE = Path(tempfile.mkdtemp(), "a.geojson")


def check(data: bytes) -> None:
    """An input that begins as a message is one. Any other is GeoJSON."""
    if data.startswith(b"GRIB"):
        check_tiles(data)
        return
    FILE.write_bytes(data)
    with suppress(UsageError):
        areas = read_areas(str(FILE))
        assert len({site.name.encode() for site in areas.sites}) == len(areas.sites)
        for geometry in GEOMETRIES:
            for piece in over_areas(geometry, areas, takes_maximum=False).pieces:
                with np.errstate(invalid="ignore"):
                    means = piece.combine(np.ones((1, piece.points.size), np.float32), None).values
                assert np.allclose(means[~np.isnan(means)], 1)


def check_tiles(data: bytes) -> None:
    """As the file has them, and with some bytes of the file in place of the start of their directory."""
    for field in with_tiles_joined(m.scan_bytes(data).fields):
        if field.packing.template == TILES:
            damaged = field.packing._replace(tiles=data[-26:] + field.packing.tiles[26:])
            content = data[field.data.offset :][: field.data.length]
            batch = [Packed(field.packing, content), Packed(damaged, content)]
            decode_parts(host_backend(), batch, PARTS, np.empty((2, PARTS.size), np.float32))


def seeds() -> list[bytes]:
    rings = [
        [[170, 20], [-110, 20], [-110, 40], [170, 40], [170, 20]],
        [[-150, 25], [-140, 25], [-140, 30], [-150, 25]],
    ]
    shapes = [
        {"type": "Polygon", "coordinates": rings},
        {"type": "MultiPolygon", "coordinates": [rings[:1], rings[1:]]},
    ]
    features = [
        {"type": "Feature", "properties": {"name": "津", "id": n}, "geometry": each} for n, each in enumerate(shapes)
    ]
    plain = {"type": "FeatureCollection", "features": features}
    projected = plain | {"crs": {"type": "name", "properties": {"name": "EPSG:6677"}}}
    return [nowcast(times=[0])[0], *(json.dumps(each, ensure_ascii=False).encode() for each in (plain, projected))]


if __name__ == "__main__":
    seconds, folder = [*sys.argv[1:], *["60", "build/fuzz-places"][len(sys.argv) - 1 :]]
    fuzz(check, seeds(), seconds, folder, max_length=2048)
