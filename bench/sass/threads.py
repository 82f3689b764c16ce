"""The registers of some thousands of threads, read and written through the operands that name them.

A uniform register, which a warp has only once, is kept for each thread like any other.
"""

import re
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

LANES = 32
WORD = 0xFFFFFFFF

Words = NDArray[np.uint64]  # 32-bit values are computed in 64 bits, which leaves room for carries
Flags = NDArray[np.bool_]
Numbers = NDArray[np.intp]

_POISON = 0xCBCBCBCB
_CONSTANT = re.compile(r"c\[(0x\w+)\]\[(0x\w+)\]")


class UnknownCodeError(Exception):
    """The code does something that the interpreter does not know, or that would be a fault on a device."""


def is_predicate(operand: str) -> bool:
    return operand.lstrip("!U").startswith("P")


def is_immediate(operand: str) -> bool:
    return not operand.lstrip("-~|").startswith(("R", "UR", "c["))


class Threads:
    """All threads of some blocks. Operands are read and written for those that `active` numbers."""

    def __init__(self, blocks: Numbers, block_size: int, grid_width: int, banks: dict[int, bytes]) -> None:
        self.count = len(blocks) * block_size
        self.block_size = block_size
        self.active: Numbers = np.arange(self.count)
        self._banks = banks
        self._registers: dict[str, Words] = defaultdict(lambda: np.full(self.count, _POISON, np.uint64))
        self._predicates: dict[str, Flags] = defaultdict(lambda: np.zeros(self.count, bool))

        block = np.repeat(blocks, block_size)
        special = {
            "SR_TID.X": self.active % block_size,
            "SR_LANEID": self.active % LANES,
            "SR_CTAID.X": block % grid_width,
            "SR_CTAID.Y": block // grid_width,
            "SR_CgaCtaId": 0 * block,
        }
        self._registers.update({name: values.astype(np.uint64) for name, values in special.items()})

    def word(self, operand: str) -> Words:
        """32 bits. A negated register is its complement plus 1, so that -0 carries as it does in an adder."""
        if operand.startswith(("0x", "-0x")):
            return self.same(int(operand, 16) & WORD)
        if operand[0] in "-~":
            return (self.word(operand[1:]) ^ WORD) + (operand[0] == "-")
        if operand in ("RZ", "URZ", "SRZ"):
            return self.same(0)
        if operand[0] == "c":
            return self.same(self._constant(operand, 4))
        if operand[0] == "S" and operand not in self._registers:
            raise UnknownCodeError(f"the special register {operand}")
        return self._registers[operand][self.active]

    def pair(self, operand: str) -> Words:
        """64 bits, from a register and the next one."""
        if operand[0] == "c":
            return self.same(self._constant(operand, 8))
        if operand.endswith("RZ"):
            return self.same(0)
        return self.word(operand) | self.word(following(operand, 1)) << 32

    def flag(self, operand: str) -> Flags:
        if operand[0] == "!":
            return ~self.flag(operand[1:])
        if operand.endswith("PT"):
            return np.ones(len(self.active), bool)
        return self._predicates[operand][self.active]

    def same(self, value: int) -> Words:
        return np.full(len(self.active), value, np.uint64)

    def set_word(self, operand: str, values: NDArray[np.integer]) -> None:
        if not operand.endswith("RZ"):
            self._registers[operand][self.active] = values.astype(np.uint64, copy=False) & WORD

    def set_pair(self, operand: str, values: Words) -> None:
        self.set_word(operand, values)
        self.set_word(following(operand, 1), values >> 32)

    def set_flag(self, operand: str, values: Flags) -> None:
        if not operand.endswith("PT"):
            self._predicates[operand][self.active] = values

    def lane_masks(self, threads: Numbers) -> Words:
        """For each warp, a bit for each of its lanes that is among these threads."""
        is_among = np.zeros(self.count, bool)
        is_among[threads] = True
        return np.packbits(is_among, bitorder="little").view("<u4").astype(np.uint64)

    def _constant(self, operand: str, size: int) -> int:
        match = _CONSTANT.fullmatch(operand)
        if not match:
            raise UnknownCodeError(f"the operand {operand}")
        bank, offset = (int(number, 16) for number in match.groups())
        return int.from_bytes(self._banks[bank][offset : offset + size], "little")


def following(register: str, distance: int) -> str:
    if register.endswith("RZ"):
        return register
    kind, _, number = register.rpartition("R")
    return f"{kind}R{int(number) + distance}"


def signed(words: Words) -> NDArray[np.int32]:
    return words.astype(np.uint32).view(np.int32)
