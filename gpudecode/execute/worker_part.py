"""Which part of the plan a worker takes, and which GPU: from its flags, or from its scheduler's variables."""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from gpudecode.errors import UsageError

T = TypeVar("T")

_INDEXES = ("AWS_BATCH_JOB_ARRAY_INDEX", "JOB_COMPLETION_INDEX", "SLURM_ARRAY_TASK_ID", "SLURM_PROCID")
_COUNTS = {"SLURM_ARRAY_TASK_ID": "SLURM_ARRAY_TASK_COUNT", "SLURM_PROCID": "SLURM_STEP_NUM_TASKS"}
_LOCAL_RANKS = ("LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")


class WorkerPart(NamedTuple):
    """One of several parts of a plan, counted from 0."""

    part: int
    parts: int

    @classmethod
    def parse(cls, part: str | None, parts: int | None, environment: Mapping[str, str]) -> "WorkerPart":
        """The part that --part names, or else the scheduler. Without either it is the whole plan."""
        if part is not None:
            return cls._from_flag(part, parts)
        variable = _first_set(_INDEXES, environment)
        if variable:
            return cls._from_scheduler(variable, parts, environment)
        if parts not in (None, 1):
            raise UsageError(f"--parts needs an index from one of {', '.join(_INDEXES)}; or give --part I/N")
        return cls(0, 1)

    def of(self, weights: Mapping[T, int]) -> list[T]:
        """This part's tasks: neighbours with an equal share of the weight, so that it reads few blocks and files."""
        total = sum(weights.values())
        chosen = []
        start = 0
        for task, weight in weights.items():
            twice_the_middle = 2 * start + weight  # a task goes to the part in which its middle lies
            if twice_the_middle * self.parts // (2 * total) == self.part:
                chosen.append(task)
            start += weight
        return chosen

    def device(self, devices: int, environment: Mapping[str, str]) -> int:
        """The GPU of a worker that sees several: that of its rank on the node, or else of its part."""
        rank = _first_set(_LOCAL_RANKS, environment)
        if rank and "SLURM_ARRAY_TASK_ID" not in environment:  # each element of an array has the local rank 0
            return _number(environment, rank) % devices
        return self.part % devices

    @classmethod
    def _from_flag(cls, text: str, parts: int | None) -> "WorkerPart":
        match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
        if not match or parts is not None:
            raise UsageError(f"--part is I/N, such as 0/4, and does not go with --parts; {text!r} was given")
        part, parts = map(int, match.groups())
        return cls._checked(part, parts, "--part")

    @classmethod
    def _from_scheduler(cls, variable: str, parts: int | None, environment: Mapping[str, str]) -> "WorkerPart":
        index = _number(environment, variable)
        count = _number(environment, _COUNTS.get(variable, ""))
        parts = parts or _number(environment, "GPUDECODE_PARTS") or count
        # An array that covers all parts may be numbered anyhow. A smaller one repeats the parts that it names.
        if variable == "SLURM_ARRAY_TASK_ID" and count == parts:
            first = _number(environment, "SLURM_ARRAY_TASK_MIN")
            step = _number(environment, "SLURM_ARRAY_TASK_STEP") or 1
            index = (index - first) // step
        if not parts and variable != "SLURM_PROCID":  # which is also 0 in a batch script that is no array
            raise UsageError(
                f"{variable} gives this worker's index but not their number; add --parts N, or set GPUDECODE_PARTS"
            )
        return cls._checked(index, parts or 1, variable)

    @classmethod
    def _checked(cls, part: int, parts: int, origin: str) -> "WorkerPart":
        if not 0 <= part < parts:
            raise UsageError(f"{origin}: there is no part {part} of {parts}; parts count from 0")
        return cls(part, parts)


def _first_set(variables: tuple[str, ...], environment: Mapping[str, str]) -> str | None:
    return next((variable for variable in variables if environment.get(variable)), None)


def _number(environment: Mapping[str, str], variable: str) -> int:
    """The number in a variable, or 0 if it is not set."""
    text = environment.get(variable) or "0"
    if not text.isdecimal():
        raise UsageError(f"{variable} is {text!r}, which is not a number")
    return int(text)
