"""Which part of the plan a worker takes, and which GPU: from its flags, or from its scheduler's variables."""

import re
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from gpudecode.errors import UsageError
from gpudecode.execute.array_elements import SlurmArray, parse_elements

T = TypeVar("T")

_INDEXES = ("AWS_BATCH_JOB_ARRAY_INDEX", "JOB_COMPLETION_INDEX", "SLURM_ARRAY_TASK_ID", "SLURM_PROCID")
_COUNTS = {"SLURM_ARRAY_TASK_ID": "SLURM_ARRAY_TASK_COUNT", "SLURM_PROCID": "SLURM_STEP_NUM_TASKS"}
_LOCAL_RANKS = ("LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")
_COUNT = re.compile(r"[0-9]{1,18}")


class WorkerPart(NamedTuple):
    """One of several parts of a plan, counted from 0."""

    part: int
    parts: int
    caution: str = ""  # for the user, if the same element could get another part another time

    @classmethod
    def parse(cls, part: str | None, parts: str | None, environment: Mapping[str, str]) -> "WorkerPart":
        """The part that --part names, or else the scheduler. Without either it is the whole plan.

        `parts` is their number, or the elements of the whole array.
        """
        if part is not None:
            return cls._from_flag(part, parts)
        variable = _first_set(_INDEXES, environment)
        if variable:
            return cls._from_scheduler(variable, parts, environment)
        if parts not in (None, "1"):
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
    def _from_flag(cls, text: str, parts: str | None) -> "WorkerPart":
        match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
        if not match or parts is not None:
            raise UsageError(f"--part is I/N, such as 0/4, and does not go with --parts; {text!r} was given")
        return cls._checked(int(match[1]), int(match[2]), "--part")

    @classmethod
    def _from_scheduler(cls, variable: str, parts: str | None, environment: Mapping[str, str]) -> "WorkerPart":
        index = _number(environment, variable)
        origin = "--parts" if parts else "GPUDECODE_PARTS"
        stated = (parts or environment.get("GPUDECODE_PARTS") or "0").strip()
        if not _COUNT.fullmatch(stated):
            elements = parse_elements(stated, origin)
            if index not in elements:
                raise UsageError(f"{variable} is {index}, which is not among the elements of {origin} {stated}")
            return cls(elements.index(index), len(elements))

        count = int(stated) or _number(environment, _COUNTS.get(variable, ""))
        if variable == "SLURM_PROCID":  # which is also 0 in a batch script that is no array
            return cls._checked(index, count or 1, variable)
        if not count:
            raise UsageError(
                f"{variable} gives this worker's index but not their number; add --parts N, or set GPUDECODE_PARTS"
            )
        if variable != "SLURM_ARRAY_TASK_ID":
            return cls._checked(index, count, variable)

        array = _slurm_array(environment)
        chosen = cls._checked(array.part_of(index, count), count, variable)
        if int(stated) and array.counts_by_place(count):
            caution = (
                f"element {index} does part {chosen.part} only in the whole array; "
                f"to submit some elements again, give them --parts {array}"
            )
            return chosen._replace(caution=caution)
        return chosen

    @classmethod
    def _checked(cls, part: int, parts: int, origin: str) -> "WorkerPart":
        if not 0 <= part < parts:
            raise UsageError(f"{origin}: there is no part {part} of {parts}; parts count from 0")
        return cls(part, parts)


def _slurm_array(environment: Mapping[str, str]) -> SlurmArray:
    size = _number(environment, "SLURM_ARRAY_TASK_COUNT")
    first = _number(environment, "SLURM_ARRAY_TASK_MIN")
    step = _number(environment, "SLURM_ARRAY_TASK_STEP") or 1
    last = _number(environment, "SLURM_ARRAY_TASK_MAX") or first + step * (size - 1)
    return SlurmArray(size, first, last)


def _first_set(variables: tuple[str, ...], environment: Mapping[str, str]) -> str | None:
    return next((variable for variable in variables if environment.get(variable)), None)


def _number(environment: Mapping[str, str], variable: str) -> int:
    """The number in a variable, or 0 if it is not set."""
    text = environment.get(variable) or "0"
    if not text.isdecimal():
        raise UsageError(f"{variable} is {text!r}, which is not a number")
    return int(text)
