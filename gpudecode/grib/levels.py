"""Fixed surfaces (code table 4.5): a place on a vertical axis, or a level or layer with a name."""

from typing import NamedTuple

from gpudecode.grib.labels import number_label, shifted
from gpudecode.grib.octets import scaled
from gpudecode.grib.parameters import NCEP, table_owner

SURFACE = "surface"


class Vertical(NamedTuple):
    """A vertical axis, and with it a group of the output."""

    name: str
    units: str
    exponent: int = 0  # from the file's unit to `units`


class Level(NamedTuple):
    axis: str  # SURFACE where the level has a name instead
    value: float | None  # on the axis
    label: str  # for the variable's name; empty for the ground and on an axis
    code: str  # the surfaces by number, less the value on an axis


_AXES = {
    100: Vertical("isobaric", "hPa", -2),
    102: Vertical("altitude", "m"),
    104: Vertical("sigma", "1"),
    105: Vertical("hybrid", "1"),
    107: Vertical("isentropic", "K"),
    118: Vertical("hybrid_height", "1"),
    119: Vertical("hybrid_pressure", "1"),
    150: Vertical("generalized_height", "1"),
    151: Vertical("soil", "1"),
    160: Vertical("sea_depth", "m"),
}
_NUMBERED = (105, 118, 119, 150, 151)  # the layer from level k to k + 1 is itself on an axis
AXIS_UNITS = {axis.name: axis.units for axis in _AXES.values()} | {
    f"{_AXES[kind].name}_layer": "1" for kind in _NUMBERED
}

# Surfaces with a value: the label, and the power of ten from the file's unit to the label's.
_MEASURED = {
    20: ("{}k_isotherm", 0),
    100: ("{}hpa", -2),
    102: ("{}m_msl", 0),
    103: ("{}m", 0),
    104: ("sigma_{}", 0),
    105: ("hybrid_{}", 0),
    106: ("depth_{}m", 0),
    107: ("{}k", 0),
    108: ("{}hpa_above_ground", -2),
    109: ("{}pvu", 6),
    160: ("sea_depth_{}m", 0),
    161: ("water_depth_{}m", 0),
}
_GROUND, _SEA_LEVEL, _NONE = 1, 101, 255
_UNSET = b"\xff\0\0\0\0"  # a missing factor, with the value left at zero
_NAMED = {
    _GROUND: "ground",
    2: "cloud_base",
    3: "cloud_top",
    4: "freezing_level",
    5: "condensation_level",
    6: "max_wind",
    7: "tropopause",
    8: "top_of_atmosphere",
    9: "sea_bottom",
    10: "column",
    11: "cumulonimbus_base",
    12: "cumulonimbus_top",
    14: "free_convection_level",
    17: "most_unstable",
    _SEA_LEVEL: "msl",
}
_NAMED_BY_NCEP = _NAMED | {
    200: "column",
    204: "highest_freezing_level",
    211: "boundary_layer_cloud",
    212: "low_cloud_base",
    213: "low_cloud_top",
    214: "low_cloud",
    215: "cloud_ceiling",
    220: "boundary_layer",
    222: "mid_cloud_base",
    223: "mid_cloud_top",
    224: "mid_cloud",
    232: "high_cloud_base",
    233: "high_cloud_top",
    234: "high_cloud",
    242: "convective_cloud_base",
    243: "convective_cloud_top",
    244: "convective_cloud",
    247: "equilibrium_level",
}
_MEASURED_BY_NCEP = _MEASURED | {241: ("partition_{}", 0)}


def parse_level(octets: bytes, centre: int) -> Level:
    """From the twelve octets that give the type, scale factor and value of two surfaces."""
    ncep = table_owner(centre) == NCEP
    named, measured = (_NAMED_BY_NCEP, _MEASURED_BY_NCEP) if ncep else (_NAMED, _MEASURED)
    (kind, value), (other_kind, other) = (
        (octets[n], None if octets[n] in named or octets[n] == _NONE else scaled(octets, n + 2)) for n in (0, 6)
    )
    if other_kind == 0 or (other_kind == kind and (other in (None, value) or octets[7:] == _UNSET)):
        other_kind, other = _NONE, None

    if kind in _AXES and value is not None:
        axis = _AXES[kind]
        place = float(shifted(value, axis.exponent))
        if other_kind in (_NONE, _SEA_LEVEL):
            return Level(axis.name, place, "", str(kind))
        if kind in _NUMBERED and other_kind == kind and other == value + 1:
            return Level(f"{axis.name}_layer", place, "", f"{kind}/{kind}")

    def label(kind: int, *values: float | None) -> str:
        if kind in named:
            return named[kind]
        if all(value is None for value in values):
            return f"level{kind}"
        pattern, exponent = measured.get(kind, (f"level{kind}_{{}}", 0))
        return pattern.format("_".join("missing" if v is None else number_label(v, exponent) for v in values))

    if other_kind == _NONE:
        text = "" if kind in (_GROUND, _NONE) else label(kind, value)
    elif other_kind == kind:
        text = label(kind, value, other)
    else:
        text = f"{label(kind, value)}_to_{label(other_kind, other)}"
    surfaces = [(kind, value)] if other_kind == _NONE else [(kind, value), (other_kind, other)]
    return Level(SURFACE, None, text, "/".join(str(k) if v is None else f"{k}={v!r}" for k, v in surfaces))
