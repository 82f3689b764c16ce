"""The shape of the earth (code table 3.2), in octets 15-30 of the grid templates."""

from typing import Any, NamedTuple

from gpudecode.grib.octets import scaled, unsigned


class Earth(NamedTuple):
    """The sphere or ellipsoid on which a grid lies, as its semi-axes in metres."""

    major: float
    minor: float

    @property
    def proj(self) -> dict[str, float]:
        """The shape as parameters of PROJ."""
        if self.major == self.minor:
            return {"R": self.major}
        return {"a": self.major, "b": self.minor}

    @property
    def geographic_crs(self) -> dict[str, Any]:
        """The attributes of a CF grid mapping. Written out here, so that the commonest grids need no PROJ."""
        if self.major == self.minor:
            inverse_flattening: float = 0  # how WKT marks a sphere
            size = {"earth_radius": self.major}
        else:
            inverse_flattening = self.major / (self.major - self.minor)
            size = {"semi_major_axis": self.major, "semi_minor_axis": self.minor}
        wkt = (
            'GEOGCRS["unknown",DATUM["unknown",'
            f'ELLIPSOID["unknown",{self.major!r},{inverse_flattening!r},LENGTHUNIT["metre",1]]],'
            'CS[ellipsoidal,2],AXIS["longitude",east],AXIS["latitude",north],'
            'ANGLEUNIT["degree",0.0174532925199433]]'
        )
        return {"grid_mapping_name": "latitude_longitude", **size, "crs_wkt": wkt}


_GIVEN_SPHERE = 1
_GIVEN_ELLIPSOID_KM = 3
_GIVEN_ELLIPSOID_M = 7

_WGS84 = Earth(6378137.0, 6356752.314245179)
_FIXED = {
    0: Earth(6367470.0, 6367470.0),
    2: Earth(6378160.0, 6356775.0),
    4: Earth(6378137.0, 6356752.314140356),
    5: _WGS84,
    6: Earth(6371229.0, 6371229.0),
    8: Earth(6371200.0, 6371200.0),
    9: Earth(6377563.396, 6356256.909),
    10: _WGS84,
    11: Earth(695990000.0, 695990000.0),
}


def parse_earth(section: bytes) -> Earth | None:
    """Read the earth's shape from section 3. None if it is unknown, or the file promises a size and gives none."""
    shape = unsigned(section, 15)
    if shape == _GIVEN_SPHERE:
        major = minor = scaled(section, 16)
    elif shape in (_GIVEN_ELLIPSOID_KM, _GIVEN_ELLIPSOID_M):
        major = scaled(section, 21)
        minor = scaled(section, 26)
    else:
        return _FIXED.get(shape)
    if major is None or minor is None or not 0 < minor <= major:
        return None
    # Shape 3 is in kilometres and the others in metres, but writers mix them up. The earth's size tells which.
    in_kilometres = 6300 < major < 6400 or (shape == _GIVEN_ELLIPSOID_KM and major < 1e6)
    unit_m = 1000 if in_kilometres else 1
    return Earth(major * unit_m, minor * unit_m)


def is_known_shape(section: bytes) -> bool:
    """Whether code table 3.2 has the shape that section 3 names."""
    return unsigned(section, 15) in (*_FIXED, _GIVEN_SPHERE, _GIVEN_ELLIPSOID_KM, _GIVEN_ELLIPSOID_M)


def geographic_crs(section: bytes) -> dict[str, Any]:
    """The attributes of a CF grid mapping for plain latitudes and longitudes, with the earth's size if it is known."""
    earth = parse_earth(section)
    return earth.geographic_crs if earth else {"grid_mapping_name": "latitude_longitude"}
