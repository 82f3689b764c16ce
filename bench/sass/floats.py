"""Instructions on float32 and float64, with their rounding modes and their flushing of subnormals."""

import ctypes
import ctypes.util
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from bench.sass.disassembly import Instruction
from bench.sass.integers import COMPARISONS, set_verdict
from bench.sass.threads import WORD, Threads, UnknownCodeError, is_immediate

Floats = NDArray[np.floating]

_DIRECTED = {"RM", "RP", "RZ"}


def _from_libm(name: str, number: type) -> np.ufunc:
    function = ctypes.CFUNCTYPE(number, number, number, number)((name, ctypes.CDLL(ctypes.util.find_library("m"))))
    return np.frompyfunc(function, 3, 1)


_FUSED = {np.float32: _from_libm("fmaf", ctypes.c_float), np.float64: _from_libm("fma", ctypes.c_double)}


def calculate(threads: Threads, instruction: Instruction) -> None:
    """A sum, a product or both, rounded once."""
    kind = _kind_of(instruction)
    target, *sources = instruction.operands
    left, right, *addend = (_read(threads, instruction, source, kind) for source in sources)
    if instruction.opcode.endswith("ADD"):
        nearest = left + right
        terms = (left, np.ones_like(left), right)
    elif instruction.opcode.endswith("MUL"):
        nearest = left * right
        terms = (left, right, np.zeros_like(left))
    else:
        terms = (left, right, *addend)
        nearest = _FUSED[kind](*terms).astype(kind)
    if _DIRECTED.intersection(instruction.modifiers):
        nearest = _directed(instruction, nearest, np.array(list(map(_sign_of_error, nearest, *terms))))
    _write(threads, target, _flushed(instruction, nearest))


def compare(threads: Threads, instruction: Instruction) -> None:
    """A comparison whose name ends in U also holds where an operand is NaN."""
    left, right = (_read(threads, instruction, source, _kind_of(instruction)) for source in instruction.operands[2:4])
    name = instruction.modifiers[0]
    has_nan = np.isnan(left) | np.isnan(right)
    if name == "NAN":
        set_verdict(threads, instruction, has_nan)
    else:
        set_verdict(threads, instruction, np.where(has_nan, name.endswith("U"), COMPARISONS[name[:2]](left, right)))


def select(threads: Threads, instruction: Instruction) -> None:
    target, *sources, condition = instruction.operands
    left, right = (_read(threads, instruction, source, np.float32).view(np.uint32) for source in sources)
    threads.set_word(target, np.where(threads.flag(condition), left, right))


def from_float(threads: Threads, instruction: Instruction) -> None:
    target, source = instruction.operands
    if instruction.has("F16"):
        threads.set_word(target, _half_bits(threads, instruction, source))
        return
    to_kind, from_kind = ({"F32": np.float32, "F64": np.float64}[name] for name in instruction.modifiers[-2:])
    _write(threads, target, _flushed(instruction, _read(threads, instruction, source, from_kind).astype(to_kind)))


def to_halves(threads: Threads, instruction: Instruction) -> None:
    """Two float32 become the upper and the lower float16 of one word."""
    target, upper, lower = instruction.operands
    threads.set_word(target, _half_bits(threads, instruction, upper) << 16 | _half_bits(threads, instruction, lower))


def _half_bits(threads: Threads, instruction: Instruction, operand: str) -> NDArray[np.uint64]:
    return _read(threads, instruction, operand, np.float32).astype(np.float16).view(np.uint16).astype(np.uint64)


def from_integer(threads: Threads, instruction: Instruction) -> None:
    target, source = instruction.operands
    if instruction.has("S64"):
        integers = threads.pair(source).view(np.int64)
    elif instruction.has("U32"):
        integers = threads.word(source)
    else:
        raise UnknownCodeError("a conversion from this type")
    nearest = integers.astype(np.float64 if instruction.has("F64") else np.float32)
    _write(threads, target, _directed(instruction, nearest, integers.astype(np.float64) - nearest))


def to_integer(threads: Threads, instruction: Instruction) -> None:
    target, source = instruction.operands
    if not (instruction.has("U32") and instruction.has("TRUNC")):
        raise UnknownCodeError("a conversion to this type")
    values = _read(threads, instruction, source, np.float64 if instruction.has("F64") else np.float32)
    threads.set_word(target, np.nan_to_num(values.astype(np.float64)).clip(0, WORD).astype(np.uint64))


def approximate(threads: Threads, instruction: Instruction) -> None:
    """A reciprocal, or that of a root, from which a division begins. With 64H it works on the top half of a float64."""
    target, source = instruction.operands
    (name,) = instruction.modifiers
    values = _read(threads, instruction, source, np.float32)
    if name.endswith("64H"):
        values = (values.view(np.uint32).astype(np.uint64) << 32).view(np.float64)
    results = 1 / {"RCP": values, "RSQ": np.sqrt(values)}[name[:3]]
    threads.set_word(target, results.view(np.uint64) >> 32 if name.endswith("64H") else results.view(np.uint32))


def check_division(threads: Threads, instruction: Instruction) -> None:
    """Whether a division needs its slow way. That is always right, so this errs on its side."""
    target, *sources = instruction.operands
    sizes = np.abs([_read(threads, instruction, source, np.float32) for source in sources])
    threads.set_flag(target, ~((sizes > 2.0**-50) & (sizes < 2.0**50)).all(axis=0))


def load_halves(threads: Threads, instruction: Instruction) -> None:
    """The compiler loads a constant by adding it to a product of zeros."""
    if instruction.operands[1:3] != ("-RZ", "RZ"):
        raise UnknownCodeError("arithmetic on float16")
    threads.set_word(instruction.operands[0], threads.same(instruction.immediate))


def _kind_of(instruction: Instruction) -> type[np.floating]:
    return np.float64 if instruction.opcode.startswith("D") else np.float32


def _read(threads: Threads, instruction: Instruction, operand: str, kind: type[np.floating]) -> Floats:
    if is_immediate(operand):
        bits = threads.same(instruction.immediate << 32 if kind is np.float64 else instruction.immediate)
    elif operand[0] == "-":
        return -_read(threads, instruction, operand[1:], kind)
    elif operand[0] == "|":
        return np.abs(_read(threads, instruction, operand[1:-1], kind))
    else:
        bits = threads.pair(operand) if kind is np.float64 else threads.word(operand)
    return _flushed(instruction, bits.view(kind) if kind is np.float64 else bits.astype(np.uint32).view(kind))


def _write(threads: Threads, target: str, values: Floats) -> None:
    if values.dtype == np.float64:
        threads.set_pair(target, values.view(np.uint64))
    else:
        threads.set_word(target, values.view(np.uint32))


def _flushed(instruction: Instruction, values: Floats) -> Floats:
    if not instruction.has("FTZ") or values.dtype != np.float32:
        return values
    return np.where(np.abs(values) < np.finfo(np.float32).tiny, values * np.float32(0), values)


def _sign_of_error(nearest: float, left: float, right: float, addend: float) -> int:
    """Whether the exact result lies above or below the one that is rounded to nearest."""
    if not np.isfinite([nearest, left, right, addend]).all():
        return 0
    error = Fraction(float(left)) * Fraction(float(right)) + Fraction(float(addend)) - Fraction(float(nearest))
    return (error > 0) - (error < 0)


def _directed(instruction: Instruction, nearest: Floats, error: NDArray[np.number]) -> Floats:
    """Round down, up or toward zero instead, if the instruction says so."""
    goes_down = (error < 0) & (instruction.has("RM") | instruction.has("RZ") & (nearest > 0))
    goes_up = (error > 0) & (instruction.has("RP") | instruction.has("RZ") & (nearest < 0))
    return np.select([goes_down, goes_up], [np.nextafter(nearest, -np.inf), np.nextafter(nearest, np.inf)], nearest)


INSTRUCTIONS = {
    **dict.fromkeys(("FADD", "FMUL", "FFMA", "DADD", "DMUL", "DFMA"), calculate),
    **dict.fromkeys(("FSETP", "DSETP"), compare),
    **dict.fromkeys(("I2F", "I2FP"), from_integer),
    "FSEL": select,
    "F2F": from_float,
    "F2FP": to_halves,
    "F2I": to_integer,
    "MUFU": approximate,
    "FCHK": check_division,
    "HFMA2": load_halves,
}
