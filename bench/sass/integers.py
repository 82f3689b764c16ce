"""Instructions on integers and predicates. Those of the uniform datapath, which begin with U, mean the same."""

from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from bench.sass.disassembly import Instruction
from bench.sass.threads import WORD, Flags, Threads, UnknownCodeError, Words, is_predicate, signed

COMPARISONS = {
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NE": np.not_equal,
}
JOINS = {"AND": np.logical_and, "OR": np.logical_or, "XOR": np.logical_xor}


def move(threads: Threads, instruction: Instruction) -> None:
    target, source = instruction.operands
    if instruction.has("64") or instruction.opcode == "CS2R":
        threads.set_pair(target, threads.pair(source))
    else:
        threads.set_word(target, threads.word(source))


def select(threads: Threads, instruction: Instruction) -> None:
    target, left, right, condition = instruction.operands
    threads.set_word(target, np.where(threads.flag(condition), threads.word(left), threads.word(right)))


def add(threads: Threads, instruction: Instruction) -> None:
    _set_sum(threads, instruction, sum(map(threads.word, _numbers(instruction))))


def multiply_add(threads: Threads, instruction: Instruction) -> None:
    left, right, addend = _numbers(instruction)
    product = _typed(threads, instruction, left).astype(np.int64) * _typed(threads, instruction, right).astype(np.int64)
    if not instruction.has("WIDE") and not instruction.has("HI"):
        _set_sum(threads, instruction, (product.view(np.uint64) & WORD) + threads.word(addend))
        return
    if any(map(is_predicate, instruction.operands)):
        raise UnknownCodeError("a carry of a wide product")
    total = product.view(np.uint64) + threads.pair(addend)
    if instruction.has("HI"):
        threads.set_word(instruction.operands[0], total >> 32)
    else:
        threads.set_pair(instruction.operands[0], total)


def shift_and_add(threads: Threads, instruction: Instruction) -> None:
    low, addend, *high, shift = _numbers(instruction)
    if instruction.has("HI"):
        shifted = (threads.word(high[0]) << 32 | threads.word(low)) << threads.word(shift) >> 32
    else:
        shifted = threads.word(low) << threads.word(shift) & WORD
    _set_sum(threads, instruction, shifted + threads.word(addend))


def funnel_shift(threads: Threads, instruction: Instruction) -> None:
    low, shift, high = map(threads.word, instruction.operands[1:])
    if instruction.has("S32") or instruction.has("S64"):
        raise UnknownCodeError("an arithmetic shift")
    width = 64 if instruction.has("U64") else 32
    shift = shift % width if instruction.has("W") else np.minimum(shift, width)
    both = high << 32 | low
    shifted = both << shift if instruction.has("L") else both >> shift
    threads.set_word(instruction.operands[0], shifted >> 32 if instruction.has("HI") else shifted)


def look_up_bits(threads: Threads, instruction: Instruction) -> None:
    *targets, first, second, third, table, _ = instruction.operands
    result = _by_truth_table(int(table, 16), *map(threads.word, (first, second, third))) & WORD
    threads.set_word(targets[-1], result)
    if len(targets) == 2:
        threads.set_flag(targets[0], result != 0)


def look_up_flags(threads: Threads, instruction: Instruction) -> None:
    target, _, *sources, table, _ = instruction.operands
    threads.set_flag(target, _by_truth_table(int(table, 16), *map(threads.flag, sources)))


def compare(threads: Threads, instruction: Instruction) -> None:
    """With .EX it compares high words, and where those are equal takes the verdict on the low ones."""
    left, right = (_typed(threads, instruction, operand) for operand in instruction.operands[2:4])
    verdict = COMPARISONS[instruction.modifiers[0]](left, right)
    if instruction.has("EX"):
        verdict = np.where(left == right, threads.flag(instruction.operands[5]), verdict)
    set_verdict(threads, instruction, verdict)


def set_verdict(threads: Threads, instruction: Instruction, verdict: Flags) -> None:
    (join,) = (JOINS[modifier] for modifier in instruction.modifiers if modifier in JOINS)
    other = threads.flag(instruction.operands[4])
    threads.set_flag(instruction.operands[0], join(verdict, other))
    threads.set_flag(instruction.operands[1], join(~verdict, other))


def least_or_greatest(threads: Threads, instruction: Instruction) -> None:
    """Of two numbers, of which the first may be a sum."""
    target, *terms, other, wants_least = instruction.operands
    total = sum(map(threads.word, terms)) & WORD
    left = total if instruction.has("U32") else signed(total)
    right = _typed(threads, instruction, other)
    threads.set_word(target, np.where(threads.flag(wants_least), np.minimum(left, right), np.maximum(left, right)))


def least_or_greatest_of_three(threads: Threads, instruction: Instruction) -> None:
    target, *sources, wants_least = instruction.operands
    numbers = np.array([_typed(threads, instruction, source) for source in sources])
    threads.set_word(target, np.where(threads.flag(wants_least), numbers.min(axis=0), numbers.max(axis=0)))


def permute_bytes(threads: Threads, instruction: Instruction) -> None:
    low, selector, high = map(threads.word, instruction.operands[1:])
    if instruction.modifiers:
        raise UnknownCodeError("a permutation in another mode")
    both = high << 32 | low
    picked = []
    for byte in range(4):
        choice = selector >> 4 * byte
        value = both >> 8 * (choice & 7) & 0xFF
        picked.append(np.where(choice & 8, (value >> 7) * 0xFF, value) << 8 * byte)  # bit 3 spreads the sign
    threads.set_word(instruction.operands[0], sum(picked))


def count_bits(threads: Threads, instruction: Instruction) -> None:
    target, source = instruction.operands
    threads.set_word(target, np.bitwise_count(threads.word(source)))


def reverse_bits(threads: Threads, instruction: Instruction) -> None:
    target, source = instruction.operands
    bits = np.unpackbits(threads.word(source).astype(">u4").view(np.uint8))
    threads.set_word(target, np.packbits(bits, bitorder="little").view("<u4"))


def find_highest_bit(threads: Threads, instruction: Instruction) -> None:
    """Its number, or with .SH the shift that would make it the highest of the word. All ones if there is none."""
    target, source = instruction.operands
    _, length = np.frexp(threads.word(source).astype(np.float64))
    place = 32 - length if instruction.has("SH") else length - 1
    threads.set_word(target, np.where(length, place, -1))


def predicates_to_register(threads: Threads, instruction: Instruction) -> None:
    target, _, rest, mask = instruction.operands
    bits = sum(threads.flag(f"P{number}").astype(np.uint64) << number for number in range(7))
    threads.set_word(target, bits & threads.word(mask) | threads.word(rest) & ~threads.word(mask))


def _numbers(instruction: Instruction) -> list[str]:
    return [operand for operand in instruction.operands[1:] if not is_predicate(operand)]


def _typed(threads: Threads, instruction: Instruction, operand: str) -> NDArray[np.integer]:
    words = threads.word(operand) & WORD
    return words if instruction.has("U32") else signed(words)


def _set_sum(threads: Threads, instruction: Instruction, total: Words) -> None:
    """Predicates that stand behind the target take the carry, of 0 to 2. Those at the end bring one in."""
    target, *rest = instruction.operands
    for carry in takewhile(is_predicate, reversed(rest)):
        total = total + threads.flag(carry)
    threads.set_word(target, total)
    for number, carry in enumerate(takewhile(is_predicate, rest)):
        threads.set_flag(carry, total >> 32 > number)


def _by_truth_table(table: int, first: NDArray, second: NDArray, third: NDArray) -> NDArray:
    result = np.zeros_like(first)
    for row in range(8):
        if table >> row & 1:
            result |= (first if row & 4 else ~first) & (second if row & 2 else ~second) & (third if row & 1 else ~third)
    return result


INSTRUCTIONS = {
    **dict.fromkeys(("MOV", "LDC", "S2R", "S2UR", "R2UR", "CS2R"), move),
    **dict.fromkeys(("IADD3", "VIADD"), add),
    **dict.fromkeys(("IMNMX", "VIMNMX", "VIADDMNMX"), least_or_greatest),
    "VIMNMX3": least_or_greatest_of_three,
    "SEL": select,
    "IMAD": multiply_add,
    "LEA": shift_and_add,
    "SHF": funnel_shift,
    "LOP3": look_up_bits,
    "PLOP3": look_up_flags,
    "ISETP": compare,
    "PRMT": permute_bytes,
    "POPC": count_bits,
    "BREV": reverse_bits,
    "FLO": find_highest_bit,
    "P2R": predicates_to_register,
}
INSTRUCTIONS |= {f"U{opcode}": function for opcode, function in INSTRUCTIONS.items()}
