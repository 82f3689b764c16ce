"""Gives each element of an array job its part of the plan, so that the elements leave no part out."""

import re
from math import gcd
from typing import NamedTuple

from gpudecode.errors import UsageError

_TERM = re.compile(r"([0-9]{1,7})(?:-([0-9]{1,7})(?::([0-9]{1,7}))?)?")
_MOST_AT_ONCE = re.compile(r"%[0-9]+$")  # how many elements may run together, which does not matter here
_NAME_THE_ELEMENTS = "give --parts the elements of the whole array, as --array has them: --parts 1,2,5-9"


def parse_elements(text: str, origin: str) -> list[int]:
    """The elements of an array in ascending order, from Slurm's way to write them: `1-8`, `0-14:2` or `1,2,5-9%4`."""
    refusal = UsageError(f"{origin} is {text!r}, which is not a number, nor an array such as 1-8, 0-14:2 or 1,2,5-9")
    elements: set[int] = set()
    for term in _MOST_AT_ONCE.sub("", text).split(","):
        match = _TERM.fullmatch(term)
        if not match:
            raise refusal
        first = int(match[1])
        last = int(match[2] or first)
        step = int(match[3] or 1)
        if last < first or not step:
            raise refusal
        elements.update(range(first, last + 1, step))
    return sorted(elements)


class SlurmArray(NamedTuple):
    """A job array as Slurm's variables describe it: only its size, and its first and last element."""

    size: int
    first: int
    last: int

    def part_of(self, element: int, parts: int) -> int:
        """The part that an element does: its number modulo `parts`.

        That does not depend on the other elements, so it holds when some are submitted again. Only where it would
        leave a part out do the elements count by their place in the array.
        """
        if self.size > parts:
            return element  # the surplus is refused, rather than given the parts of others
        if self.size == parts and not self._is_spaced_evenly(element):
            raise UsageError(f"Slurm does not say which elements an uneven array has; {_NAME_THE_ELEMENTS}")
        if self.counts_by_place(parts):
            return (element - self.first) // self._step
        return element % parts

    def counts_by_place(self, parts: int) -> bool:
        """Whether the array is meant to do all parts, but some of its elements are equal modulo their number."""
        return self.size == parts and gcd(self._step, parts) > 1

    def __str__(self) -> str:
        return f"{self.first}-{self.last}:{self._step}"

    @property
    def _step(self) -> int:
        """SLURM_ARRAY_TASK_STEP says nothing of a list such as 1,3,5, so the step is worked out."""
        gaps = max(self.size - 1, 1)
        return max((self.last - self.first) // gaps, 1)

    def _is_spaced_evenly(self, element: int) -> bool:
        """Whether the ends and this element lie on even steps. In an uneven array, that fails for some element."""
        has_even_ends = self.last == self.first + self._step * (self.size - 1)
        return has_even_ends and (element - self.first) % self._step == 0
