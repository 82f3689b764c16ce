from typing import Any

from numpy.typing import NDArray

from gpudecode.backends.protocol import Packed
from gpudecode.statistics import Statistic

def instruction_sets() -> list[str]: ...
def decode(
    instruction_set: str, fields: tuple[Packed, ...], out: NDArray[Any], threads: int, /
) -> list[tuple[int, int]]: ...
def check(instruction_set: str, fields: tuple[Packed, ...], points: int, /) -> list[tuple[int, int]]: ...
def reduce(
    instruction_set: str,
    fields: tuple[Packed, ...],
    members: tuple[tuple[int, int, float], ...],  # how many fields each adds and subtracts; its tolerance
    statistics: tuple[Statistic, ...],
    out: NDArray[Any],
    /,
) -> bool: ...
