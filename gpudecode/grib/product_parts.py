"""The parts that product templates are made of, and where they lie in a section of the common order."""

from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from gpudecode.grib import qualifiers, rare_qualifiers
from gpudecode.grib.times import Times, parse_times
from gpudecode.grib.variable import Qualifier

NO_SURFACES = b"\xff" * 12
TIME_RANGE_OCTETS = 12
PARAMETER_END = 11  # every template has the same first octets, up to the parameter's number
LARGE = 4  # the forms for large ensembles count their members in so many octets

COMMON_OCTETS = 23  # of template 4.0, from the type of process to the second surface
_INTERVAL_OCTETS = 12 + TIME_RANGE_OCTETS  # its end and two counts, then the first time range


class Part(NamedTuple):
    """A run of octets that some templates add to those of 4.0."""

    octets: int
    read: Callable[[bytes, int], Qualifier | None] | None = None  # None if they do not tell variables apart


class Template(NamedTuple):
    """The parts that a product template is made of.

    In the common order they are the parameter, `before`, the 23 octets of 4.0, a member, `after`, the date of the
    model's version and an interval.
    """

    before: tuple[Part, ...] = ()
    member_octets: int = 0  # of the member's number, and of the ensemble's size
    after: tuple[Part, ...] = ()
    has_version: bool = False
    interval: bool = False


class Layout(NamedTuple):
    """Where the parts of a template begin, counting from 0, and how its times are read."""

    template: Template
    process: int
    after: int
    version: int
    interval: int
    length: int  # with one time range
    read_times: Callable[[datetime, bytes, bytes], Times] = parse_times


CHEMICAL = Part(2, qualifiers.constituent)
SOURCE = Part(1, qualifiers.source_or_sink)
SIZE = Part(11, qualifiers.size)
WAVELENGTH = Part(11, qualifiers.wavelength)
PERIOD = Part(11, qualifiers.wave_period)
QUANTILE = Part(4, qualifiers.quantile)
TILE = Part(6, qualifiers.tile)
POST_PROCESSING = Part(5, qualifiers.post_processing)
DERIVED = Part(2, qualifiers.derived)
PROBABILITY = Part(13, qualifiers.probability)
LARGE_DERIVED = Part(5, qualifiers.derived)
LARGE_PROBABILITY = Part(18, qualifiers.probability)
WAVE_BIN = Part(8, rare_qualifiers.wave_bin)
MODEL_VERSION = Part(7)


@lru_cache(maxsize=512)
def lay_out(template: Template) -> Layout:
    process = PARAMETER_END + sum(part.octets for part in template.before)
    after = process + COMMON_OCTETS
    if template.member_octets:
        after += 1 + 2 * template.member_octets  # the member's type and number, and the ensemble's size
    version = after + sum(part.octets for part in template.after)
    interval = version + MODEL_VERSION.octets if template.has_version else version
    length = interval + _INTERVAL_OCTETS if template.interval else interval
    return Layout(template, process, after, version, interval, length)
