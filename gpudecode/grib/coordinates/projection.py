"""Sets up a map projection in PROJ, and describes it as CF does."""

from typing import Any, NamedTuple

from gpudecode.grib.coordinates.unlocated import contradiction, not_in_file
from gpudecode.grib.earth import Earth, is_known_shape, parse_earth
from gpudecode.grib.octets import unsigned

_UNKNOWN_EARTH_RADIUS_M = 6367470.0  # that of shape 0, as in wgrib2


class Projection(NamedTuple):
    crs: dict[str, Any]  # the attributes of a CF grid mapping
    transformer: Any  # pyproj's, from longitude and latitude to x and y


def earth_to_project(section: bytes) -> tuple[Earth, tuple[str, ...]]:
    """The earth of a projected grid, and what had to be assumed about it."""
    earth = parse_earth(section)
    if earth:
        return earth, ()
    shape = unsigned(section, 15)
    if is_known_shape(section):
        raise not_in_file(f"it gives no possible size for the earth, which shape {shape} of code table 3.2 needs")
    radius = _UNKNOWN_EARTH_RADIUS_M
    assumption = f"the earth's shape ({shape} in code table 3.2) is unknown, and taken as a sphere of {radius:,.0f} m"
    return Earth(radius, radius), (assumption,)


def projection(parameters: dict[str, Any], earth: Earth) -> Projection:
    """Set up the projection that these parameters of PROJ describe."""
    import pyproj

    parameters = parameters | {"lon_0": round((parameters["lon_0"] + 180) % 360 - 180, 9)}
    try:
        crs = pyproj.CRS.from_dict({**parameters, **earth.proj})
        geographic = pyproj.CRS.from_dict({"proj": "longlat", **earth.proj})
        transformer = pyproj.Transformer.from_crs(geographic, crs, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise contradiction("no projection has the angles and sizes that it gives") from None
    mapping = {name: list(value) if isinstance(value, tuple) else value for name, value in crs.to_cf().items()}
    mapping |= _left_out_by_pyproj(parameters, earth)
    return Projection({name: value for name, value in mapping.items() if value != "unknown"}, transformer)


def transformer_of(mapping: dict[str, Any]) -> Any:
    """pyproj's way from longitude and latitude to x and y, for the attributes of a CF grid mapping."""
    import pyproj

    crs = pyproj.CRS.from_cf(mapping)
    geographic = crs.source_crs if crs.is_derived and crs.source_crs else crs.geodetic_crs
    return pyproj.Transformer.from_crs(geographic, crs, always_xy=True)


def _left_out_by_pyproj(parameters: dict[str, Any], earth: Earth) -> dict[str, Any]:
    """The attributes that CF asks for and pyproj may not give, or not rightly."""
    if parameters["proj"] in ("stere", "lcc"):
        return {"latitude_of_projection_origin": float(parameters["lat_0"])}
    if parameters["proj"] == "geos":  # it gives the height in the unit of x and y
        return {"perspective_point_height": parameters["h"]}
    if parameters["proj"] == "laea":  # on a sphere it gives none at all
        return {
            "grid_mapping_name": "lambert_azimuthal_equal_area",
            "semi_major_axis": earth.major,
            "semi_minor_axis": earth.minor,
            "latitude_of_projection_origin": parameters["lat_0"],
            "longitude_of_projection_origin": parameters["lon_0"],
            "false_easting": 0.0,
            "false_northing": 0.0,
        }
    return {}
