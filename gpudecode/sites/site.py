"""A site, and the two coordinates that place it."""

from typing import NamedTuple

from gpudecode.errors import UsageError

MAX_LATITUDE = 90
MIN_LONGITUDE = -180
MAX_LONGITUDE = 360


class Site(NamedTuple):
    """A named place at which values are wanted, in degrees north and east."""

    name: str
    latitude: float
    longitude: float


class ListedSite(Site):
    """A site with the other cells of its row, by their titles. They are no part of what it equals."""

    others: dict[str, str]


def with_others(site: Site, others: dict[str, str]) -> Site:
    listed = ListedSite(*site)
    listed.others = others
    return listed


def others_of(site: Site) -> dict[str, str]:
    return site.others if isinstance(site, ListedSite) else {}


class Axis(NamedTuple):
    """One of the two coordinates, with the letters of its hemispheres."""

    name: str
    abbreviation: str
    positive: str
    negative: str


LATITUDE = Axis("latitude", "lat", positive="N", negative="S")
LONGITUDE = Axis("longitude", "lon", positive="E", negative="W")
AXES = (LATITUDE, LONGITUDE)


def check_on_earth(latitude: float, longitude: float, place: str, order_advice: str) -> None:
    """Refuse coordinates that are out of range. `order_advice` is shown if they seem to be swapped."""
    if not abs(latitude) <= MAX_LATITUDE:
        raise UsageError(f"{place}: latitude {latitude:g} is beyond {MAX_LATITUDE}; {order_advice}")
    if not MIN_LONGITUDE <= longitude <= MAX_LONGITUDE:
        raise UsageError(f"{place}: longitude {longitude:g} is outside {MIN_LONGITUDE} to {MAX_LONGITUDE}")
