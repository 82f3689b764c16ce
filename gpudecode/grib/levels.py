"""Fixed surfaces (code table 4.5): a place on a vertical axis, or a level or layer with a name."""

from typing import NamedTuple

from gpudecode.grib.labels import number_label, shifted
from gpudecode.grib.octets import scaled
from gpudecode.grib.parameters import NCEP, table_owner

SURFACE = "surface"
HYBRID = "hybrid"  # the names of all hybrid axes begin so


class Vertical(NamedTuple):
    """A vertical axis, and with it a group of the output."""

    name: str
    units: str
    exponent: int = 0  # from the file's unit to `units`


class Level(NamedTuple):
    """Where a field lies in the vertical: at a value on an axis, or on a level or layer with a name."""

    axis: str  # SURFACE where the level has a name instead
    value: float | None  # on the axis
    label: str  # for the variable's name; empty for the ground and on an axis
    code: str  # the surfaces by number, less the value on an axis


class _Surface(NamedTuple):
    """One of the two fixed surfaces of section 4."""

    kind: int
    value: float | None  # None if it is missing, or the kind has none

    @property
    def code(self) -> str:
        return str(self.kind) if self.value is None else f"{self.kind}={self.value!r}"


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
_GROUND = 1
_SEA_LEVEL = 101
_NONE = 255
_NO_SURFACE = _Surface(_NONE, None)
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
    """Read a level from the twelve octets that give the type, scale factor and value of two surfaces."""
    is_ncep = table_owner(centre) == NCEP
    named = _NAMED_BY_NCEP if is_ncep else _NAMED
    measured = _MEASURED_BY_NCEP if is_ncep else _MEASURED
    first = _read_surface(octets[:6], named)
    second = _read_surface(octets[6:], named)
    adds_no_value = second.value in (None, first.value) or octets[7:] == _UNSET
    if second.kind == 0 or (second.kind == first.kind and adds_no_value):
        second = _NO_SURFACE

    if first.kind in _AXES and first.value is not None:
        axis = _AXES[first.kind]
        place = float(shifted(first.value, axis.exponent))
        if second.kind in (_NONE, _SEA_LEVEL):
            return Level(axis.name, place, "", str(first.kind))
        if first.kind in _NUMBERED and second == _Surface(first.kind, first.value + 1):
            return Level(f"{axis.name}_layer", place, "", f"{first.kind}/{first.kind}")

    def label(kind: int, *values: float | None) -> str:
        if kind in named:
            return named[kind]
        if all(value is None for value in values):
            return f"level{kind}"
        pattern, exponent = measured.get(kind, (f"level{kind}_{{}}", 0))
        numbers = ["missing" if value is None else number_label(value, exponent) for value in values]
        return pattern.format("_".join(numbers))

    if second.kind == _NONE:
        text = "" if first.kind in (_GROUND, _NONE) else label(first.kind, first.value)
        return Level(SURFACE, None, text, first.code)
    if second.kind == first.kind:
        text = label(first.kind, first.value, second.value)
    else:
        text = f"{label(first.kind, first.value)}_to_{label(second.kind, second.value)}"
    return Level(SURFACE, None, text, f"{first.code}/{second.code}")


def _read_surface(octets: bytes, named: dict[int, str]) -> _Surface:
    kind = octets[0]
    if kind in named or kind == _NONE:
        return _Surface(kind, None)
    return _Surface(kind, scaled(octets, 2))
