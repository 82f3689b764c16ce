"""Which members an ensemble should have, so that the member axis is complete before all members arrive."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from gpudecode.grib.field import Field
from gpudecode.grib.models import is_jma_ensemble
from gpudecode.grib.parameters import JMA

_MAX_JMA_MEMBERS = 254  # in one octet, where 255 means unknown; a larger size lays out no members
_RENUMBERED = range(4, 8)  # the production statuses of TIGGE and S2S, which number all members from 0


@dataclass
class Ensemble:
    """What the headers of one model's members have shown."""

    members: set[int | None] = field(default_factory=set)
    is_renumbered: bool = False

    def add(self, member: Field) -> None:
        if member.member not in self.members:
            self.members.add(member.member)
            self.is_renumbered = self.is_renumbered or member.message.production_status in _RENUMBERED


def whole_ensemble(centre: int, model: str, sizes: Iterable[int], seen: Ensemble, stored: Collection[int]) -> range:
    """The expected members. Only JMA's ensemble size implies them: it counts the control and the ± pairs around it.

    | The JMA members seen so far                              | Expected        |
    |----------------------------------------------------------|-----------------|
    | are renumbered, or go beyond half of the size            | 0 to size - 1   |
    | are several positive members of an unknown model         | no others       |
    | are anything else                                        | the pairs       |
    """
    size = max((size for size in sizes if size <= _MAX_JMA_MEMBERS), default=0)
    if centre != JMA or size % 2 == 0:
        return range(0)
    pairs = size // 2
    members = {member for member in seen.members if member is not None}
    has_negative = min(members, default=0) < 0
    if not has_negative and (seen.is_renumbered or max([0, *members, *stored]) > pairs):
        return range(size) if max(members, default=0) < size else range(0)
    has_pairs = has_negative or min(stored, default=0) < 0 or is_jma_ensemble(model)
    if not has_pairs and len(members.union(stored) - {0}) > 1:
        return range(0)
    return range(-pairs, pairs + 1)
