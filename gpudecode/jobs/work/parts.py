"""Which part of the plan a worker takes, and which GPU: from its flags, or from its scheduler's variables."""

import re
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple, TypeVar

from gpudecode.errors import UsageError

T = TypeVar("T")

_INDEXES = ("AWS_BATCH_JOB_ARRAY_INDEX", "JOB_COMPLETION_INDEX", "SLURM_ARRAY_TASK_ID", "SLURM_PROCID")
_COUNTS = {"SLURM_ARRAY_TASK_ID": "SLURM_ARRAY_TASK_COUNT", "SLURM_PROCID": "SLURM_STEP_NUM_TASKS"}
_LOCAL_RANKS = ("LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")


class Share(NamedTuple):
    part: int
    parts: int

    @classmethod
    def parse(cls, part: str | None, parts: int | None, environment: Mapping[str, str]) -> "Share":
        if part is not None:
            if not (match := re.fullmatch(r"(\d+)/(\d+)", part.strip())) or parts is not None:
                raise UsageError(f"--part is I/N, such as 0/4, and does not go with --parts; {part!r} was given")
            return cls._checked(int(match[1]), int(match[2]), "--part")
        name = next((name for name in _INDEXES if environment.get(name)), None)
        if name is None:
            if parts not in (None, 1):
                raise UsageError(f"--parts needs an index from one of {', '.join(_INDEXES)}; or give --part I/N")
            return cls(0, 1)
        index, count = _number(environment, name), _number(environment, _COUNTS.get(name, ""))
        parts = parts or _number(environment, "GPUDECODE_PARTS") or count
        # An array that covers all parts may be numbered anyhow. A smaller one repeats the parts that it names.
        if name == "SLURM_ARRAY_TASK_ID" and count == parts:
            first, step = (_number(environment, f"SLURM_ARRAY_TASK_{what}") for what in ("MIN", "STEP"))
            index = (index - first) // max(step, 1)
        if not parts and name != "SLURM_PROCID":  # which is also 0 in a batch script that is no array
            raise UsageError(
                f"{name} gives this worker's index but not their number; add --parts N, or set GPUDECODE_PARTS"
            )
        return cls._checked(index, parts or 1, name)

    @classmethod
    def _checked(cls, part: int, parts: int, origin: str) -> "Share":
        if not 0 <= part < parts:
            raise UsageError(f"{origin}: there is no part {part} of {parts}; parts count from 0")
        return cls(part, parts)

    def of(self, weights: Mapping[T, int]) -> list[T]:
        """Consecutive tasks of an equal share of the weight, so that a worker reads few blocks and files."""
        total, ends = sum(weights.values()), accumulate(weights.values())
        middles = (2 * end - weight for weight, end in zip(weights.values(), ends, strict=True))
        return [
            key for key, middle in zip(weights, middles, strict=True) if middle * self.parts // (2 * total) == self.part
        ]

    def device(self, devices: int, environment: Mapping[str, str]) -> int:
        """Workers that see several GPUs spread over them, by their rank on the node or else by their part."""
        ranked = "SLURM_ARRAY_TASK_ID" not in environment  # each element of an array has the local rank 0
        name = next((name for name in _LOCAL_RANKS if ranked and environment.get(name)), None)
        return (_number(environment, name) if name else self.part) % devices


def _number(environment: Mapping[str, str], name: str) -> int:
    text = environment.get(name) or "0"
    if not text.isdecimal():
        raise UsageError(f"{name} is {text!r}, which is not a number")
    return int(text)
