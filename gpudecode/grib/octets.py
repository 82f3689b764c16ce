"""GRIB's numbers: big-endian, sign and magnitude, all bits set for missing.

Octets count from 1 at the start of their section, as in the WMO manual.
"""

from datetime import datetime

MISSING = 255  # in a code of one octet


class HeaderError(Exception):
    """A section is damaged or unsupported. The scanner adds the file and the offset."""


def need(section: bytes, length: int, what: str) -> None:
    """Refuse a section that is shorter than `length` octets."""
    if len(section) < length:
        raise HeaderError(f"{what} needs {length} octets, but its section has {len(section)}")


def unsigned(section: bytes, octet: int, size: int = 1) -> int:
    return int.from_bytes(section[octet - 1 : octet - 1 + size])


def from_sign_and_magnitude(raw: int, size: int) -> int:
    sign = 1 << (8 * size - 1)
    return sign - raw if raw & sign else raw


def signed(section: bytes, octet: int, size: int = 1) -> int:
    return from_sign_and_magnitude(unsigned(section, octet, size), size)


def to_signed(number: int, size: int) -> bytes:
    """Write a number as `signed` reads it."""
    sign = 1 << (8 * size - 1)
    if abs(number) >= sign:
        raise HeaderError(f"the number {number:,} is out of range")
    return (sign - number if number < 0 else number).to_bytes(size)


def is_missing(section: bytes, octet: int, size: int = 1) -> bool:
    return section[octet - 1 : octet - 1 + size] == b"\xff" * size


def scaled(section: bytes, octet: int) -> float | None:
    """A one-octet scale factor and a four-octet value: value * 10^-factor, or None if the value is missing.

    As in ecCodes, a value whose factor is missing is not scaled.
    """
    if is_missing(section, octet + 1, 4):
        return None
    factor = 0 if is_missing(section, octet) else signed(section, octet)
    return float(f"{signed(section, octet + 1, 4)}e{-factor}")


def timestamp(section: bytes, octet: int, what: str) -> datetime:
    """Read a date and time from seven octets, year to second. `what` names it in an error."""
    year = unsigned(section, octet, 2)
    month, day, hour, minute, second = section[octet + 1 : octet + 6]
    try:
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        text = f"{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}"
        raise HeaderError(f"{what}, {text}, is not a date") from None
