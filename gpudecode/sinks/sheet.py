"""A table for people, as CSV and workbooks have it: clock times, words for categories, and the user's own columns."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpudecode.grib.geometry import Geometry
from gpudecode.model.layout import MODEL, Group, Slot, from_seconds
from gpudecode.model.task import Shard
from gpudecode.phrases import brief_list
from gpudecode.sinks.cf import model_of
from gpudecode.sinks.protocol import FileOptions
from gpudecode.sinks.rows import (
    MICROSECONDS_A_SECOND,
    Band,
    Column,
    Texts,
    bands_of,
    column_names,
    meaning_columns,
    with_meaning_columns,
)
from gpudecode.sites.site import Site, others_of
from gpudecode.statistics import Values
from gpudecode.zones import in_zone, is_ambiguous

EXCEL_ROWS = 1 << 20  # with the header

# A longer whole number is a code, whose digits Excel would not show.
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d+)?(e-\d\d)?", re.ASCII)
_TIME = re.compile(r"(19[1-9]|2\d\d)\d-\d\d-\d\dT\d\d:\d\d:\d\d", re.ASCII)  # as the dates of a workbook are read
_KEYS = ("group", "date", "init_time", "valid_time")  # that a band may have, though the table has not


class OwnColumn(NamedTuple):
    """A further column of the user's list of sites."""

    texts: dict[str, str]  # by the name of the site

    @property
    def has_numbers(self) -> bool:
        """Whether every cell that is not empty is a plain number. A code such as 007 keeps its column text."""
        return all(_NUMBER.fullmatch(text) for text in self.texts.values() if text)

    @property
    def has_times(self) -> bool:
        return all(map(_is_time, filter(None, self.texts.values())))


class Sheet:
    """Builds the columns of a CSV file or a workbook from bands. `names` lists the columns in order."""

    def __init__(self, groups: Sequence[tuple[Group, Geometry]], options: FileOptions, *, has_extras: bool) -> None:
        names = with_meaning_columns(column_names(groups, with_model=has_extras), [group for group, _ in groups])
        self.own_columns = _own_columns(options.sites, names) if has_extras else {}
        first_value = names.index(MODEL if has_extras else "longitude")
        self.names = [*names[:first_value], *self.own_columns, *names[first_value:]]
        self._timezone = options.timezone
        self._ambiguous: set[str] = set()  # the clock times that stand for two moments

    def columns_of(self, shard: Shard, band: Band) -> dict[str, Column]:
        columns = {MODEL: Texts([model_of(shard.group)], np.zeros(band.size, np.int32))} | band.columns
        columns |= meaning_columns(shard, band)
        if "date" in columns:
            columns["date"] = np.asarray(columns["date"]).astype("datetime64[D]")
        else:
            columns |= {name: self._clock_times(np.asarray(columns[name])) for name in ("init_time", "valid_time")}
        if isinstance(sites := columns.get("site", columns.get("area")), Texts):
            for name, own in self.own_columns.items():
                columns[name] = sites._replace(distinct=[own.texts.get(site, "") for site in sites.distinct])
        return columns

    def notices(self) -> Iterator[str]:
        if not self._timezone:
            yield "the times in the file are in UTC; --timezone gives those of another zone, such as Asia/Tokyo"
        if self._ambiguous:
            yield (
                f"the clocks of {self._timezone} show {brief_list(sorted(self._ambiguous), 5)} twice, as summer time "
                "ends, so two rows can have the same times. UTC or an offset, as in --timezone +01:00, keeps them apart"
            )

    def _clock_times(self, microseconds: NDArray[np.int64]) -> NDArray[np.datetime64]:
        """The times as the zone's clocks show them."""
        seconds = microseconds // MICROSECONDS_A_SECOND
        if not self._timezone:
            return seconds.astype("datetime64[s]")
        distinct, indices = np.unique(seconds, return_inverse=True)
        local = [in_zone(from_seconds(time), self._timezone) for time in distinct.tolist()]
        self._ambiguous.update(f"{time:%Y-%m-%d %H:%M}" for time in filter(is_ambiguous, local))
        return np.array([time.replace(tzinfo=None) for time in local], "datetime64[s]")[indices]


class BandEncoder(NamedTuple):
    """Cuts chunks into bands, as `Encoder` describes it."""

    shard: Shard
    geometry: Geometry

    def encode(self, position: Slot, values: Values, filled: NDArray[np.bool_]) -> Iterator[Band]:
        return bands_of(self.shard, self.geometry, position, values, filled)

    def stored_encoding(self, position: Slot) -> None:
        return None


def _own_columns(sites: Sequence[Site], taken: Sequence[str]) -> dict[str, OwnColumn]:
    """The user's columns, by name. A title that clashes with a column of ours gets `site_` or `area_` in front."""
    titles = dict.fromkeys(title for site in sites for title in others_of(site))
    columns: dict[str, OwnColumn] = {}
    for title in titles:
        name = title
        while name in (*taken, *_KEYS, *columns) or (name != title and name in titles):
            name = f"area_{name}" if "area" in taken else f"site_{name}"
        columns[name] = OwnColumn({site.name: others_of(site).get(title, "") for site in sites})
    return columns


def _is_time(text: str) -> bool:
    with suppress(ValueError):
        return bool(_TIME.fullmatch(text) and datetime.fromisoformat(text))
    return False
