"""Works out from a column's title what the column contains."""

import re
import unicodedata
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from gpudecode.sites.angles import plain_marks
from gpudecode.sites.site import LATITUDE, LONGITUDE, Axis


class Part(Enum):
    """The part of an angle that a column holds."""

    DEGREES = "degrees"
    SEXAGESIMAL = "degrees and minutes together"
    MINUTES = "minutes"
    SECONDS = "seconds"
    HEMISPHERE = "hemisphere"


# Earlier titles win where a file has several, such as a name and an id.
_NAMES = (
    "site",
    "sitename",
    "name",
    "地点名",
    "地点",
    "名称",
    "名前",
    "station",
    "stationname",
    "観測所名",
    "location",
)
_IDS = ("id", "siteid", "stationid", "地点番号", "観測所番号")
# These titles rank below the ids, since existing outputs named their sites by the id in files that have both.
_FURTHER_NAMES = ("発電所名", "施設名", "拠点名", "地点名称", "サイト名", "案件名")
NAME_KEYS = _NAMES + _IDS + _FURTHER_NAMES
ID_KEYS = (
    *_IDS,
    *("code", "sitecode", "stationcode", "no", "siteno", "stationno", "number", "sitenumber", "stationnumber"),
    *("地点id", "観測所id", "地点コード", "観測所コード", "コード", "番号"),
)

NAME_KEYS_WITHOUT_IDS = _NAMES + _FURTHER_NAMES

_AXIS_KEYS = {
    LATITUDE: ("latitude", "lat", "緯度", "北緯"),
    LONGITUDE: ("longitude", "long", "lon", "lng", "経度", "東経"),
}
_AXIS_WORDS = {
    LATITUDE: "|".join([*_AXIS_KEYS[LATITUDE], "南緯"]),
    LONGITUDE: "|".join([*_AXIS_KEYS[LONGITUDE], "西経"]),
}
_AXIS_MENTION = re.compile("|".join([*_AXIS_WORDS.values(), ".*(緯度|経度|[北南]緯|[東西]経).*"]))
_POSITIVE_WORDS = {LATITUDE: "north|n|北", LONGITUDE: "east|e|東"}
_NEGATIVE_WORDS = {LATITUDE: "south|s|南", LONGITUDE: "west|w|西"}
_HEMISPHERE_WORDS = {LATITUDE: "ns|sn|nors|northsouth|南北", LONGITUDE: "ew|we|eorw|eastwest|東西"}

_DEGREES = "degrees?|degs?|度|°"
_MINUTES = "(?:arc)?(?:minutes?|mins?)|分|'"
_SECONDS = "(?:arc)?(?:seconds?|secs?)|秒|\"|''"
_DECIMAL = "decimal|dec|10進[数法]?|十進[数法]?"
_PART_WORDS = {
    Part.DEGREES: f"(?:{_DECIMAL})?(?:{_DEGREES}|dd?)|{_DECIMAL}",
    Part.MINUTES: f"(?:{_DECIMAL})?(?:{_MINUTES}|mm?)",
    Part.SECONDS: f"(?:{_DECIMAL})?(?:{_SECONDS}|ss?)",
    Part.SEXAGESIMAL: f"(?:{_DEGREES}|d+)(?:{_DECIMAL})?(?:{_MINUTES}|m+)(?:{_SECONDS}|s+)?|60進[数法]?",
    Part.HEMISPHERE: "hemisphere|hemi?|半球",
}
_BESIDE_AXIS_HEMISPHERE = "direction|dir|ref|h"  # alone, these could be the wind's direction or a height

# What a key leaves out of a title: anything in brackets, punctuation, and a unit at the end.
_DECORATION = re.compile(r"\(.*\)|\[.*\]|[\W_]|(?<=[\W_])(deg(rees)?|dd)$")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^][]*\]")
_PUNCTUATION = re.compile(r"""[^\w°'"]|_""")
# What pandas and Excel put for an empty title, and for a repeated title.
_PLACEHOLDER = re.compile(r"unnamed: \d+|(column|列) ?\d+|(lat|latitude|lon|longitude|緯度|経度)\.\d")
_MAX_CHARACTERS = 200  # a longer cell is a note


class Title(NamedTuple):
    """What a title says. `lat_min` has an axis and a part, `min` only a part, and `elevation` neither."""

    text: str
    key: str  # in lower case and without decoration; empty for a column that has no title
    axis: Axis | None = None
    part: Part | None = None
    is_negative: bool = False  # whether the title says that the degrees are south or west

    @property
    def is_blank(self) -> bool:
        return not self.key and not self.part

    @property
    def is_plain_axis(self) -> bool:
        """Whether the title is only the axis name, apart from decoration. It wins over `lat_d` or `lat_dms`."""
        return self.axis is not None and self.key in _AXIS_KEYS[self.axis]

    @property
    def is_angle(self) -> bool:
        """Whether the column has the degrees of an axis, with or without minutes and seconds."""
        return self.axis is not None and self.part in (Part.DEGREES, Part.SEXAGESIMAL)

    @property
    def words(self) -> set[str]:
        return _words_of(self.text)

    @property
    def mentions_axis(self) -> bool:
        """Whether the title is about an axis, as `lat2` and `lat_fraction` are, and `long_term_mean` is not."""
        words = self.words
        if len(words) > 2:
            words.discard("long")
        return any(_AXIS_MENTION.fullmatch(word) for word in words)


@lru_cache(maxsize=1024)
def read_title(cell: str) -> Title:
    """Understand the title of a column, or the name of a property."""
    if len(cell) > _MAX_CHARACTERS:
        return Title(cell, key=cell)
    text = plain_marks(cell).casefold()
    text = re.sub(r"""^(['"])(.+?)\1?$""", r"\2", text)  # these are quotes, not the marks of minutes or seconds
    if _PLACEHOLDER.fullmatch(text):
        return Title(cell, key="")
    key = _DECORATION.sub("", unicodedata.normalize("NFKC", cell).casefold())
    squashed = _PUNCTUATION.sub("", _BRACKETS.sub(_unit_or_nothing, text))
    for axis in _AXIS_WORDS:
        unit = _unit_beside(axis, squashed)
        part = None if unit is None else _part_of(axis, unit)
        if unit is not None and part:
            is_negative = squashed.startswith(("南緯", "西経")) or _says_negative(axis, unit, cell)
            return Title(cell, key, axis, part, is_negative)
        if key in _AXIS_KEYS[axis]:
            return Title(cell, key, axis, Part.DEGREES)
        if re.fullmatch(_HEMISPHERE_WORDS[axis], squashed):
            return Title(cell, key, axis, Part.HEMISPHERE)
    return Title(cell, key, part=_bare_part(squashed))


def is_unit(cell: str) -> bool:
    """Whether a cell could stand under the title of an axis, in a second row of titles."""
    squashed = _PUNCTUATION.sub("", plain_marks(cell[:_MAX_CHARACTERS]).casefold())
    return bool(squashed) and any(_part_of(axis, squashed) for axis in _AXIS_WORDS)


def _unit_or_nothing(brackets: re.Match[str]) -> str:
    """Keep brackets that hold a unit. Of other brackets, keep only a mention of degrees and minutes together."""
    if is_unit(brackets[0]):
        return brackets[0]
    says_sexagesimal = re.search(r"度\W?分|\bdms\b|dd\W?mm", brackets[0])
    return "dms" if says_sexagesimal and not re.search(_DECIMAL, brackets[0]) else ""


def _unit_beside(axis: Axis, squashed: str) -> str | None:
    """The text after the axis name in a title, or the unit before the name. None if the title lacks this axis."""
    words = _AXIS_WORDS[axis]
    before = re.fullmatch(f"(?P<unit>{_DEGREES}|{_MINUTES}|{_SECONDS}|{_DECIMAL})(?:of)?(?:{words})", squashed)
    match = before or re.fullmatch(f"(?:{words})(?:in|の)?(?P<unit>.*)", squashed)
    return match["unit"] if match else None


def _part_of(axis: Axis, unit: str) -> Part | None:
    """The part of an angle that `unit`, the text beside the axis name, stands for."""
    if re.fullmatch(f"{_HEMISPHERE_WORDS[axis]}|{_BESIDE_AXIS_HEMISPHERE}", unit):
        return Part.HEMISPHERE
    direction = "|".join([_POSITIVE_WORDS[axis], _NEGATIVE_WORDS[axis], _HEMISPHERE_WORDS[axis]])
    part = _bare_part(unit)
    if not part and re.fullmatch(f"(?:{_PART_WORDS[Part.DEGREES]})?(?:{direction})?", unit):
        return Part.DEGREES
    return part


def _says_negative(axis: Axis, unit: str, cell: str) -> bool:
    """Whether the unit is degrees south or west."""
    if "-" in plain_marks(cell):  # the title only explains the signs, as in `lon (-W)`
        return False
    negative = _NEGATIVE_WORDS[axis]
    is_own_word = any(re.fullmatch(f"度?(?:{negative})", word) for word in _words_of(cell))  # unlike the s of degrees
    return is_own_word and bool(re.fullmatch(f"(?:{_DEGREES})?(?:{negative})", unit))


def _words_of(cell: str) -> set[str]:
    """The words of a cell, in lower case. A capital begins a new word, as in `LatMin`."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", plain_marks(cell))
    return set(re.findall(r"[a-z]+|[^\W\d_a-z]+", spaced.casefold()))


def _bare_part(squashed: str) -> Part | None:
    for part, words in _PART_WORDS.items():
        if re.fullmatch(words, squashed):
            return part
    return None
