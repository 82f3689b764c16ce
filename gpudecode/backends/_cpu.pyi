from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpudecode.backends.protocol import Normalisation, Packed
from gpudecode.statistics import Statistic

_Members = tuple[tuple[int, int, float], ...]  # how many fields each adds and subtracts; its tolerance

def instruction_sets() -> list[str]: ...
def decode(
    instruction_set: str, fields: tuple[Packed, ...], out: NDArray[Any], threads: int, /
) -> list[tuple[int, int]]: ...
def decode_parts(
    instruction_set: str, fields: tuple[Packed, ...], points: int, stretches: NDArray[np.uint32], out: NDArray[Any], /
) -> list[tuple[int, int]]: ...
def decode_records(
    instruction_set: str,
    file: tuple[int, int, int],
    records: NDArray[Any],
    points: int,
    stretches: NDArray[np.uint32],
    out: NDArray[Any],
    /,
) -> bool: ...
def check(instruction_set: str, fields: tuple[Packed, ...], points: int, /) -> list[tuple[int, int]]: ...
def reduce(
    instruction_set: str,
    fields: tuple[Packed, ...],
    members: _Members,
    points: int,
    stretches: NDArray[np.uint32],
    statistics: tuple[Statistic, ...],
    out: NDArray[Any],
    /,
) -> bool: ...
def summarise(
    instruction_set: str,
    members: NDArray[np.float32],
    count: int,
    statistics: tuple[Statistic, ...],
    out: NDArray[Any],
    /,
) -> None: ...
def keep(
    instruction_set: str, fields: tuple[Packed, ...], members: _Members, points: int, with_waypoints: bool, /
) -> tuple[object, int, list[tuple[int, int]]]: ...
def decode_kept(
    kept: object, stretches: NDArray[np.uint32], normalisations: tuple[Normalisation, ...], out: NDArray[Any], /
) -> bytes: ...
def reverse_odd_rows(instruction_set: str, values: NDArray[np.float32], rows: int, /) -> None: ...
