"""Sums up what was guessed about the times of many fields, in one notice for each kind of doubt."""

from collections import Counter
from collections.abc import Iterable, Iterator

from gpudecode.errors import log_notice
from gpudecode.grib.field import Field, summary
from gpudecode.grib.labels import duration_label
from gpudecode.phrases import counted


class Doubts:
    """Counts the fields with each doubt, and keeps the first as an example."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, Field] = {}

    def add(self, fields: Iterable[Field]) -> "Doubts":
        for field in fields:
            doubt = field.product.doubt
            if doubt:
                self._counts[doubt] += 1
                self._examples.setdefault(doubt, field)
        return self

    def repeat(self, added: "Doubts") -> None:
        """Count the doubts of `added` once more. Its fields must have been added here too, so the examples stay."""
        self._counts.update(added._counts)

    def log(self) -> None:
        """Give the notices to Python's logging, for functions that return no report."""
        for notice in self.notices():
            log_notice(notice)

    def notices(self) -> Iterator[str]:
        for doubt, field in self._examples.items():
            window = "" if field.window is None else f" over {duration_label(field.window)}"
            example = f"{field.source}, offset {field.offset}, is {summary(field)}{window}"
            yield f"{counted(self._counts[doubt], 'field')}: {doubt}. The first, in {example}"
