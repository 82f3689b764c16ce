"""Runs the blocks of a launch, and counts the instructions that their warps are issued.

Threads that stand at the same instruction run together, and those at the lowest one go first. A thread that comes
to a barrier or a shuffle waits there for the others. So a warp is whole wherever the code asks whether it is, and
the compiler's fall-back for a warp that has fallen apart is not run.
"""

import struct
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bench.sass import floats, integers, memory, warps
from bench.sass.disassembly import INSTRUCTION_BYTES, Instruction, Kernel
from bench.sass.threads import LANES, Flags, Numbers, Threads, UnknownCodeError, Words, is_predicate

KINDS = ("Integer", "FP32", "FP64", "Shared", "Global", "Warp", "Control")

_THREADS_AT_ONCE = 1 << 15
_GRID_WIDTH_AT = 0xC  # in bank 0 of the constants
_CALCULATIONS = integers.INSTRUCTIONS | floats.INSTRUCTIONS | warps.INSTRUCTIONS
_JUMPS = {"BRA", "CALL", "RET", "EXIT"}
_WITHOUT_EFFECT = {"NOP", "YIELD", "BMOV", "BAR", "BSYNC", "WARPSYNC"}  # but for the waiting

Argument = NDArray[np.uint8] | int


def launch(
    kernel: Kernel,
    architecture: int,
    grid: tuple[int, int],
    block_size: int,
    arguments: Sequence[Argument],
    others: Sequence[NDArray[np.uint8]],
) -> Counter[str]:
    """Returns the instructions of each kind, counted once for each warp that has a thread at them.

    `others` are the arrays that a table may give the addresses of.
    """
    banks = {0: _bank_of(arguments, architecture, grid[0]), 2: kernel.constants}
    arrays = [*(array for array in arguments if isinstance(array, np.ndarray)), *others]
    blocks = np.arange(grid[0] * grid[1])
    issued = np.zeros(len(kernel.instructions), np.int64)
    step = _THREADS_AT_ONCE // block_size
    for first in range(0, len(blocks), step):
        threads = Threads(blocks[first : first + step], block_size, grid[0], banks)
        with np.errstate(all="ignore"):
            _Blocks(kernel, threads, memory.Memory(threads, arrays, kernel.shared_bytes), issued).run()

    counts: Counter[str] = Counter()
    for place in np.flatnonzero(issued):
        counts[kind_of(kernel.instructions[place])] += int(issued[place])
    return counts


def kind_of(instruction: Instruction) -> str:
    """FP64 includes the conversions from and to float64, which are as slow."""
    opcode = instruction.opcode
    if opcode in floats.INSTRUCTIONS:
        is_wide = opcode.startswith("D") or any("64" in modifier for modifier in instruction.modifiers)
        return "FP64" if is_wide else "FP32"
    if opcode in memory.OPCODES:
        return "Shared" if opcode.endswith("S") else "Global"
    if opcode in integers.INSTRUCTIONS:
        return "Integer"
    return "Warp" if opcode in warps.INSTRUCTIONS else "Control"


def _bank_of(arguments: Sequence[Argument], architecture: int, grid_width: int) -> bytes:
    bank = bytearray(0x210 if architecture >= 90 else 0x160)
    struct.pack_into("<I", bank, _GRID_WIDTH_AT, grid_width)
    layout = "".join("I" if isinstance(argument, int) else "Q" for argument in arguments)
    values = (value if isinstance(value, int) else memory.address_of(value) for value in arguments)
    return bytes(bank) + struct.pack(f"@{layout}", *values)


class _Blocks:
    """Some blocks while they run."""

    def __init__(self, kernel: Kernel, threads: Threads, reachable: memory.Memory, issued: NDArray[np.int64]) -> None:
        self._kernel = kernel
        self._threads = threads
        self._memory = reachable
        self._issued = issued
        self._ready: dict[int, Numbers] = {0: np.arange(threads.count)}  # by the instruction at which they stand
        self._waiting: dict[int, Numbers] = {}
        self._live = threads.lane_masks(self._ready[0])
        self._companions: dict[str, Words] = {}  # by convergence barrier: the lanes that each thread is to wait for

    def run(self) -> None:
        while self._ready or self._waiting:
            if not self._ready:  # those that others waited for may have left
                for place in list(self._waiting):
                    _join(self._ready, place, self._admit(place, np.zeros(0, np.intp)))
                if not self._ready:
                    raise UnknownCodeError("threads wait for each other for ever")
            place = min(self._ready)
            self._run_from(place, self._ready.pop(place))

    def _run_from(self, place: int, group: Numbers) -> None:
        """Run some threads up to the next jump, or until they meet others."""
        warp_count = _count_warps(group)
        while True:
            instruction = self._kernel.instructions[place]
            if _makes_wait(instruction):
                group = self._admit(place, group)
                warp_count = _count_warps(group)
                if not warp_count:
                    return
            self._issued[place] += warp_count
            self._threads.active = group
            try:
                if instruction.opcode in _JUMPS:
                    self._jump(place, instruction, group)
                    return
                self._execute(instruction, group)
            except (UnknownCodeError, KeyError, ValueError) as error:
                raise UnknownCodeError(f"{instruction}: {error!r}") from error
            place += 1
            if place in self._ready:
                _join(self._ready, place, group)
                return

    def _execute(self, instruction: Instruction, group: Numbers) -> None:
        threads = self._threads
        opcode = instruction.opcode
        if instruction.guard:
            threads.active = group = group[threads.flag(instruction.guard)]
        if opcode in _WITHOUT_EFFECT or not group.size:
            return
        if opcode in memory.OPCODES:
            self._memory.execute(instruction)
        elif opcode == "BSSY":
            companions = self._companions.setdefault(instruction.operands[0], np.zeros(threads.count, np.uint64))
            companions[group] = threads.lane_masks(group)[group // LANES]
        elif opcode == "BREAK":
            *conditions, barrier = instruction.operands
            leaving = group[self._all_hold(conditions)]
            self._companions[barrier] &= ~np.repeat(threads.lane_masks(leaving), LANES)
        else:
            _CALCULATIONS[opcode](threads, instruction)

    def _jump(self, place: int, instruction: Instruction, group: Numbers) -> None:
        conditions = [operand for operand in (instruction.guard, *instruction.operands) if operand]
        jumps = self._all_hold(list(filter(is_predicate, conditions))) & (not instruction.has("DIV"))
        _join(self._ready, place + 1, group[~jumps])
        if instruction.opcode == "EXIT":
            self._live &= ~self._threads.lane_masks(group[jumps])
        elif instruction.opcode == "RET":
            targets = self._threads.word(instruction.operands[0]) // INSTRUCTION_BYTES
            for target in np.unique(targets[jumps]).tolist():
                _join(self._ready, target, group[jumps & (targets == target)])
        else:
            _join(self._ready, self._kernel.labels[instruction.operands[-1]], group[jumps])

    def _all_hold(self, predicates: list[str]) -> Flags:
        holds: Flags = np.logical_and.reduce([self._threads.flag(predicate) for predicate in ("PT", *predicates)])
        return holds

    def _admit(self, place: int, arriving: Numbers) -> Numbers:
        """Let threads wait at an instruction, and return those whose wait is over."""
        _join(self._waiting, place, arriving)
        group = self._waiting.pop(place)
        instruction = self._kernel.instructions[place]
        absent = self._live & ~self._threads.lane_masks(group)
        if instruction.opcode == "BAR":
            block_size = self._threads.block_size
            goes_on = ~absent.reshape(-1, block_size // LANES).any(axis=1)[group // block_size]
        elif instruction.opcode == "BSYNC":
            goes_on = absent[group // LANES] & self._companions[instruction.operands[0]][group] == 0
        else:
            goes_on = absent[group // LANES] == 0
        _join(self._waiting, place, group[~goes_on])
        return group[goes_on]


def _makes_wait(instruction: Instruction) -> bool:
    if instruction.opcode == "BRA":
        return instruction.has("DIV") or instruction.has("CONV")
    return instruction.opcode in ("BAR", "BSYNC", "WARPSYNC", "SHFL")


def _join(groups: dict[int, Numbers], place: int, threads: Numbers) -> None:
    if threads.size:
        groups[place] = np.sort(np.concatenate([groups[place], threads]), kind="stable") if place in groups else threads


def _count_warps(group: Numbers) -> int:
    return int(np.count_nonzero(np.diff(group // LANES))) + 1 if group.size else 0
