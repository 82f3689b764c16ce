"""Enforces the limit on the fields and faults of one file, and decides when to count ahead of the scan."""

from collections.abc import Callable

from gpudecode.grib.limits import MAX_FIELDS

_REVIEWS = 50  # on the way to the limit
# A file is counted if it is heading for this share of the limit. So at most about this share is ever built in vain.
_SUSPECT_SHARE = 0.25


class LimitError(Exception):
    """A file has more fields or faults than it may, so none of it is used."""


class Tally:
    """Counts the fields and faults of one file, or of all the members of one archive.

    A field counts whether it is sound or not. `count_ahead` goes quickly through all `size` bytes, and raises
    LimitError if they are past the limit. It is called at most once, and never for an ordinary file. Its argument
    is the mean size of the fields so far, in bytes.
    """

    def __init__(self, size: int = 0, count_ahead: Callable[[float], None] | None = None) -> None:
        self.limit = MAX_FIELDS
        self.fields = 0
        self.faults = 0
        self.member_start = 0  # the bytes in the members before the one that is being scanned
        self._size = size
        self._count_ahead = count_ahead
        self._step = max(self.limit // _REVIEWS, 1)
        self._reviewed_count = 0
        self._reviewed_position = 0
        self._next_review = self._step

    @property
    def unsuspicious_fields(self) -> int:
        """How many more fields may be built before the file is suspected of exceeding the limit."""
        return max(int(_SUSPECT_SHARE * self.limit) - self.fields, 0)

    def add_fields(self, count: int, offset: int) -> None:
        self.fields += count
        if self.fields > self._next_review:
            self._review(offset)

    def add_fault(self, offset: int) -> None:
        self.faults += 1
        if self.faults > self._next_review:
            self._review(offset)

    def _review(self, offset: int) -> None:
        if self.fields > self.limit:
            raise LimitError(f"the file has more fields than the limit of {self.limit:,}; none of it is used")
        if self.faults > self.limit:
            raise LimitError(f"the file has more faults than the limit of {self.limit:,}; none of it is used")
        count = max(self.fields, self.faults)
        position = self.member_start + offset
        if self._count_ahead and self._expected(count, position) > _SUSPECT_SHARE * self.limit:
            self._count_ahead(position / count)
            self._count_ahead = None
        self._reviewed_count = count
        self._reviewed_position = position
        self._next_review = min(count + self._step, self.limit)

    def _expected(self, count: int, position: int) -> float:
        """The count at the end of the file, if the rest is as dense as the stretch since the last review."""
        stretch = max(position - self._reviewed_position, 1)
        density = (count - self._reviewed_count) / stretch
        return count + density * (self._size - position)
