"""Global and shared memory, and the instructions on them. An access out of bounds or out of line is an error."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
from numpy.typing import NDArray

from bench.sass.disassembly import Instruction
from bench.sass.threads import WORD, Numbers, Threads, UnknownCodeError, Words, following

OPCODES = {"LDG", "LDS", "STG", "STS", "RED", "REDG", "ATOMS"}

_SHARED = {"LDS", "STS", "ATOMS"}
_SIZES = {"U8": 1, "U16": 2, "64": 8, "128": 16}  # in bytes, by modifier; otherwise 4
_POISON = 0xCB


def address_of(array: NDArray[np.uint8]) -> int:
    return array.ctypes.data


class Memory:
    """What some blocks can reach: arrays at their own addresses, and their shared memory."""

    def __init__(self, threads: Threads, arrays: Sequence[NDArray[np.uint8]], shared_bytes: int) -> None:
        self._threads = threads
        self._arrays = arrays
        self._shared_bytes = shared_bytes
        self._shared = np.full(threads.count // threads.block_size * shared_bytes, _POISON, np.uint8)

    def execute(self, instruction: Instruction) -> None:
        threads = self._threads
        is_load = instruction.opcode.startswith("LD")
        register = instruction.operands[0 if is_load else -1]
        size = next((size for modifier, size in _SIZES.items() if instruction.has(modifier)), 4)
        registers = [following(register, number) for number in range(max(size // 4, 1))]
        for array, offsets in self._places(instruction, size):
            item_size = min(size, 4)
            items = array[: len(array) // item_size * item_size].view(f"u{item_size}")
            for name, number in zip(registers, count()):
                index = offsets // items.itemsize + number
                if is_load:
                    threads.set_word(name, items[index])
                elif instruction.opcode.startswith("ST"):
                    items[index] = threads.word(name).astype(items.dtype)
                else:
                    combine = {"MIN": np.minimum, "MAX": np.maximum}
                    (modifier,) = combine.keys() & instruction.modifiers
                    combine[modifier].at(items, index, threads.word(name).astype(np.uint32))

    def _places(self, instruction: Instruction, size: int) -> Iterator[tuple[NDArray[np.uint8], Numbers]]:
        """Each array that is touched, and where. Meanwhile only the threads that touch it are active."""
        threads = self._threads
        (operand,) = (operand for operand in instruction.operands if "[" in operand)
        is_shared = instruction.opcode in _SHARED
        addresses = self._addresses(operand, is_shared).astype(np.intp)
        if is_shared:
            _check(addresses, size, self._shared_bytes)
            yield self._shared, threads.active // threads.block_size * self._shared_bytes + addresses
            return
        left = threads.active
        for array in self._arrays:
            offsets = addresses - address_of(array)
            chosen = (offsets >= 0) & (offsets < len(array))
            if chosen.any():
                _check(offsets[chosen], size, len(array))
                threads.active = left[chosen]
                yield array, offsets[chosen]
                left, addresses = left[~chosen], addresses[~chosen]
            if not left.size:
                return
        raise UnknownCodeError(f"an access of {size} bytes outside every array")

    def _addresses(self, operand: str, is_shared: bool) -> Words:
        """The sum of the terms in the last brackets."""
        threads = self._threads
        total = threads.same(0)
        for term in operand[operand.rindex("[") + 1 : -1].split("+"):
            if "0x" in term:
                total += np.uint64(int(term, 16) % 2**64)
            else:
                total += threads.word(term) if is_shared else threads.pair(term.removesuffix(".64"))
        return total & WORD if is_shared else total


def _check(offsets: Numbers, size: int, limit: int) -> None:
    if offsets.max() + size > limit or (offsets % size).any():
        raise UnknownCodeError(f"an access of {size} bytes, out of bounds or misaligned")
