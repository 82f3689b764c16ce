"""Reads places that are typed in place of a file, such as `35.69,139.75;26.21,127.69`."""

import re

from gpudecode.errors import UsageError
from gpudecode.sites.angles import read_angle, respelled
from gpudecode.sites.site import LATITUDE, LONGITUDE, Site, check_on_earth

_BETWEEN_PLACES = re.compile("[;\N{FULLWIDTH SEMICOLON}]")
_BETWEEN_COORDINATES = re.compile("[,\N{FULLWIDTH COMMA}、]")
_ANGLE_CHARACTERS = re.compile(r"""[\d\s.:+°'"()NSEW-]*""")


def looks_like_places(text: str) -> bool:
    """Whether text is meant as places rather than as a path, even if the places are malformed."""
    first_place = _BETWEEN_PLACES.split(text)[0]
    angles = [respelled(angle) for angle in _BETWEEN_COORDINATES.split(first_place)]
    has_digit = any(character.isdigit() for character in first_place)
    return has_digit and all(_ANGLE_CHARACTERS.fullmatch(angle) for angle in angles)


def typed_sites(text: str) -> list[Site]:
    """The places in a text, which semicolons separate."""
    return [typed_site(place.strip()) for place in _BETWEEN_PLACES.split(text) if place.strip()]


def typed_site(text: str) -> Site:
    """The site at `latitude,longitude`. The text is also its name."""
    place = f"--points {text}"
    angles = _BETWEEN_COORDINATES.split(text.removeprefix("(").removesuffix(")"))
    if len(angles) != 2:
        raise UsageError(
            f"{place}: there is no such file, and a place is latitude,longitude, such as 35.69,139.75; "
            "separate several by semicolons"
        )
    latitude = read_angle([angles[0].strip()], LATITUDE, place)
    longitude = read_angle([angles[1].strip()], LONGITUDE, place)
    check_on_earth(latitude, longitude, place, "the latitude comes first")
    return Site(text, latitude, longitude)
