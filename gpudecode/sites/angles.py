"""Reads a latitude or a longitude: decimal degrees, or degrees, minutes and seconds in one cell or in several."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from gpudecode.errors import UsageError
from gpudecode.sites.site import MAX_LONGITUDE, Axis

PART_NAMES = ("degrees", "minutes", "seconds")
SIXTY = 60  # minutes in a degree, and seconds in a minute

_PART_MARKS = ("°", "'", '"')
# The characters that people type for each mark. They are replaced before NFKC, which would decompose some of them.
_LOOKALIKES = {
    "°": "\N{MASCULINE ORDINAL INDICATOR}\N{RING ABOVE}゜",
    "'": "\N{PRIME}\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}\N{ACUTE ACCENT}\u02b9\u02bc`",
    '"': "\N{DOUBLE PRIME}\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}\u02ba〃",
    "-": "\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}",
}
_TO_PLAIN_MARKS = {ord(lookalike): mark for mark, lookalikes in _LOOKALIKES.items() for lookalike in lookalikes}
# Each pattern is replaced in turn. A lower-case s means seconds, and a capital S means south.
_RESPELLINGS = (
    (r"\s+", " "),
    (r"^'(?=.)", ""),  # a leading apostrophe marks a spreadsheet cell as text
    (",", "."),
    (r"(?i)north(ern)?|北(緯|半球)?", "N"),
    (r"(?i)south(ern)?|南(緯|半球)?", "S"),
    (r"(?i)east(ern)?|東(経|半球)?", "E"),
    (r"(?i)west(ern)?|西(経|半球)?", "W"),
    (r"(?i)deg(rees?)?|度|(?<=\d)d", "°"),
    (r"(?i:sec(onds?)?)|秒|''", '"'),
    (r"(?<=\d)(m ?[\d.]+)s", r'\1"'),
    (r"(?i:min(utes?)?)|分|(?<=\d)m", "'"),
    (r"""(?<=\d)([°'"])(\.\d+)""", r"\2\1"),  # surveyors put the mark before the decimals
)
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
_BARE_NUMBER = re.compile(f"-?{_NUMBER}")
_ONE_NUMBER = re.compile(
    rf"""(?P<before>[NSEW]?) ?(?P<sign>[+-]?)(?P<number>{_NUMBER}(?:E[+-]?\d+)?)"""
    r""" ?(?P<mark>[°'"]?) ?(?P<after>[NSEW]?)"""
)
_SEXAGESIMAL = re.compile(
    r"(?P<before>[NSEW]?) ?(?P<sign>[+-]?)(?P<degrees>\d+)(?: ?[°:-] ?| )"
    rf"""(?P<minutes>{_NUMBER})(?:(?: ?[':-] ?| )(?P<seconds>{_NUMBER}) ?"?| ?'?) ?(?P<after>[NSEW]?)"""
)
_MAX_CHARACTERS = 100  # no angle is longer, and some of the patterns are slow on a longer text


class Number(NamedTuple):
    """One number as it is written. The sign is stored separately, since -0 degrees has a sign too."""

    size: float
    has_minus: bool
    mark: str  # of degrees, minutes or seconds; empty if there is none
    letters: str  # of hemispheres

    @property
    def is_whole(self) -> bool:
        return self.size.is_integer()


def plain_marks(text: str) -> str:
    """The text with full-width characters normalised, and one spelling each for the degree, minute and second marks."""
    return unicodedata.normalize("NFKC", text.translate(_TO_PLAIN_MARKS))


def respelled(cell: str) -> str:
    """A cell in capitals, with marks for its units, a letter for its hemisphere and a decimal point."""
    text = plain_marks(cell).strip()
    if len(text) > _MAX_CHARACTERS:
        return "?"
    for pattern, replacement in _RESPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text.upper()


def number_in(cell: str) -> Number | None:
    """The number in a cell that holds just one."""
    if _BARE_NUMBER.fullmatch(cell):  # the fast path: nearly all cells are bare numbers
        return Number(abs(float(cell)), has_minus=cell.startswith("-"), mark="", letters="")
    match = _ONE_NUMBER.fullmatch(respelled(cell))
    if not match:
        return None
    return Number(float(match["number"]), match["sign"] == "-", match["mark"], match["before"] + match["after"])


def is_whole_number(cell: str) -> bool:
    number = number_in(cell)
    return number is not None and number.is_whole


def is_mark(cell: str) -> bool:
    """Whether a cell holds a unit and no number."""
    return respelled(cell) in _PART_MARKS


def read_angle(cells: Sequence[str], axis: Axis, place: str, hemisphere: str = "") -> float:
    """The signed degrees of an angle, from one cell or from the cells of its degrees, minutes and seconds.

    `hemisphere` is the hemisphere that a separate cell or the header gives, if any.
    """
    subject = f"{place}: the {axis.name}"
    if not cells[0]:
        raise UsageError(f"{subject} is empty")
    parts = _parts_in(cells[0], subject)
    if parts[0].size > MAX_LONGITUDE:
        raise UsageError(
            f"{subject} {cells[0]!r} is too large for a number of degrees; if degrees and minutes are packed "
            "together in it, put spaces between them, as in 35 41.5 or 35 41 30"
        )
    has_own_minutes = len(parts) > 1 or not parts[0].is_whole
    later_parts = _later_parts(cells, subject, is_required=not has_own_minutes)
    subject = f"{subject} {' '.join(cells).strip()!r}"
    if has_own_minutes:
        _check_same_minutes(_size(parts, subject), later_parts, subject)
    else:
        parts += later_parts
    size = _size(parts, subject)
    return -size if _is_negative(parts, hemisphere, axis, subject) else size


def _parts_in(cell: str, subject: str) -> list[Number]:
    """The degrees in a cell, and any minutes and seconds."""
    number = number_in(cell)
    if number and number.mark in ("", "°"):
        return [number]
    match = _SEXAGESIMAL.fullmatch(respelled(cell))
    if not match:
        raise UsageError(f"{subject} {cell!r} is not a number of degrees, such as 35.68 or 35°41'30\"")
    parts = [Number(float(match["degrees"]), match["sign"] == "-", "°", match["before"] + match["after"])]
    for name in PART_NAMES[1:]:
        if match[name]:
            parts.append(Number(float(match[name]), has_minus=False, mark="", letters=""))
    return parts


def _later_parts(cells: Sequence[str], subject: str, *, is_required: bool) -> list[Number]:
    """The minutes and seconds in the cells after the first. Seconds may be left out."""
    parts = []
    for position, cell in enumerate(cells[1:], start=1):
        name = PART_NAMES[position]
        if not cell:
            is_gap = is_required or any(cells[position:])
            if name == "minutes" and is_gap:
                raise UsageError(f"{subject} has no minutes; write 0 if there are none")
            break
        number = number_in(cell)
        if not number or number.mark not in ("", _PART_MARKS[position]):
            raise UsageError(f"{subject} has {cell!r} for its {name}, which is not a number of {name}")
        parts.append(number)
    return parts


def _size(parts: Sequence[Number], subject: str) -> float:
    """The degrees that the parts add up to, without their sign."""
    size = parts[0].size
    for position, part in enumerate(parts[1:], start=1):
        name = PART_NAMES[position]
        if part.size >= SIXTY:
            raise UsageError(f"{subject} has {part.size:g} {name}; {name} must be below {SIXTY}")
        if part.size and not parts[position - 1].is_whole:
            raise UsageError(f"{subject} has {name} after {PART_NAMES[position - 1]} that are not whole")
        size += part.size / SIXTY**position
    return size


def _check_same_minutes(degrees: float, later_parts: Sequence[Number], subject: str) -> None:
    """Refuse minutes beside degrees that are not whole, unless they are zero or only repeat the fraction."""
    if not any(part.size for part in later_parts):
        return
    minutes_apart = abs(degrees % 1 * SIXTY - later_parts[0].size)
    if not minutes_apart <= 1:
        raise UsageError(
            f"{subject} has minutes after degrees that are not whole; if that column holds no minutes, rename it"
        )


def _is_negative(parts: Sequence[Number], hemisphere: str, axis: Axis, subject: str) -> bool:
    """Whether the signs, the letters and the hemisphere put an angle south or west. They must not disagree."""
    has_minus = any(part.has_minus for part in parts)
    if has_minus and parts[0].size and not parts[0].has_minus:
        raise UsageError(f"{subject} has a minus after positive degrees; put the sign before the degrees")
    own_letter = "".join(part.letters for part in parts)
    letters = {own_letter, respelled(hemisphere) if hemisphere else ""} - {""}
    if not letters <= {axis.positive, axis.negative}:
        raise UsageError(
            f"{subject} is not a number of degrees {axis.positive} or {axis.negative}: "
            f"its hemisphere is given as {' and '.join(sorted(letters))}"
        )
    if len(letters) > 1:
        raise UsageError(f"{subject} contradicts its hemisphere, {hemisphere}")
    if has_minus and (own_letter or axis.positive in letters):
        raise UsageError(f"{subject} has both a minus and the hemisphere {min(letters)}; keep one")
    return has_minus or axis.negative in letters
