"""Builds the sections of the less common grid templates, octet by octet from the WMO manual."""

import struct

import numpy as np

from gpudecode.grib.grid import parse_grid
from gpudecode.grib.grid_templates import geometry_of
from tests.support import messages as m

SUBDOMAIN = m.number(3, 4) * 4
NO_STRETCHING = m.degrees(90, 0, 1)
WGS84 = m.earth(5)
N4 = 73.799214, 52.812943, 31.704092, 10.569882  # the northern latitudes of the Gaussian grid N4
FULL_CIRCLES = [20, 24, 28, 32, 32, 28, 24, 20]


def geometry(section):
    return geometry_of(parse_grid(section))


def positions(section):
    return np.array(geometry(section).positions(np.arange(parse_grid(section).points)))


def renumbered(section, template, *inserted, at=None):
    """The section as another template, with further octets at its end or at an offset."""
    at = at or len(section)
    return m.section(3, section[5:12], m.number(template, 2), section[14:at], *inserted, section[at:])


def without_rows(template, points, *parts):
    return m.section(3, b"\0", m.number(points, 4), bytes(2), m.number(template, 2), *parts)


def lambert(**options):
    return m.conic(5, 7, (20, 238), 38.5, 262.5, 300_000, (38.5, 38.5), **options)


def reduced(first, last, lengths, points=None):
    options = {"gaussian": 4, "row_lengths": lengths, "steps": (None, None)}
    return m.latlon(len(lengths), None, first, last, points=points or sum(lengths), **options)


def rotated_reduced():
    return renumbered(reduced((N4[0], 0), (-N4[0], 348.75), FULL_CIRCLES), 41, m.degrees(-40, 10, 0), at=72)


def albers(scan=0x40):
    return renumbered(m.conic(5, 7, (22, 240), 23, 264, 300_000, (29.5, 45.5), scan), 31)


def azimuthal(scan=0x40, shape=WGS84):
    middle = m.degrees(44.5, -17.1, 54.9, -2.5), b"\x08", m.number(300_000_000, 4), m.number(250_000_000, 4)
    return m.grid(140, 5, 7, *middle, m.number(scan), shape=shape)


def transverse_mercator(first=(400_000, 300_000), scan=0x40, step=1000):
    """Three rows of four columns, 1 km apart, on the national grid of Great Britain. `first` is x and y."""

    def centimetres(*metres):
        return b"".join(m.number(round(100 * length), 4) for length in metres)

    origin = m.degrees(49, -2), b"\x08", struct.pack(">f", 0.9996012717), centimetres(400_000, -100_000)
    x, y = first
    return m.grid(
        12, 3, 4, *origin, m.number(scan), centimetres(step, step, x, y, x + 3000, y + 2000), shape=m.earth(9)
    )


def space_view(size=(44, 40), scan=0, shape=WGS84, nadir=(19.5, 21.5), origin=(0, 0), distance=6_610_700):
    """A disc 38 columns wide, below a satellite at 140.7E. `nadir` and `origin` are a column and a row."""
    disc = m.degrees(0, 140.7), b"\0", m.number(38, 4) * 2, *(m.number(round(1000 * at), 4) for at in nadir)
    rest = m.number(scan), m.degrees(0), m.number(distance, 4), *(m.number(at, 4) for at in origin)
    return m.grid(90, *size, *disc, *rest, shape=shape)


def healpix(side, nested=False, longitude=45, scan=0):
    return without_rows(
        150, 12 * side**2, m.SPHERE, b"\0", m.number(side, 4), m.degrees(longitude), bytes([4, nested, scan])
    )


def irregular(*places):
    return without_rows(130, len(places), m.SPHERE, *(m.degrees(*place) for place in places))


def unstructured(number=26, uuid=b"0123456789abcdef", set_of_points=1, shape=6):
    return without_rows(101, 12, m.number(shape), m.number(number, 3), m.number(set_of_points), uuid)


def variable(latitudes, longitudes, pole=None, pole_last=False):
    """Template 3.4, or 3.5 with the southern pole of a rotation."""
    lists = m.degrees(*longitudes, *latitudes)
    rotation = m.degrees(*pole, 0) if pole else b""
    body = lists + rotation if pole_last else rotation + lists
    return m.grid(5 if pole else 4, len(latitudes), len(longitudes), bytes(4), m.number(None, 4), b"\x08\x40", body)


def ncep_rotated(rows, columns, first, centre, last=(), steps=(None, None)):
    corners = bytes(8), m.degrees(*first), b"\x38", m.degrees(*centre, *steps), b"\x40", m.degrees(*last)
    return m.grid(32769, rows, columns, *corners)


def rap():
    """The grid of NCEP's Rapid Refresh."""
    return ncep_rotated(834, 953, (-10.590603, 220.914154), (54, 254), (46.591976, 22.661009), (121.813, 121.813))
