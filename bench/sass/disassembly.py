"""Reads the kernels of a cubin, through NVIDIA's disassembler."""

import io
import re
import subprocess
import tempfile
from importlib import metadata
from typing import NamedTuple

from elftools.elf.elffile import ELFFile

INSTRUCTION_BYTES = 16

_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]+\*/\s+(?:@(\S+) )?([A-Z][\w.]*)(.*?);\s+/\* 0x([0-9a-f]{16}) \*/")
_LABEL = re.compile(r"(\S+):$")


class Instruction(NamedTuple):
    guard: str | None  # a predicate, such as !P0
    opcode: str
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]
    immediate: int  # the bits of a constant operand, which the text of a NaN would lose

    def __str__(self) -> str:
        return f"{'.'.join((self.opcode, *self.modifiers))} {', '.join(self.operands)}"

    def has(self, modifier: str) -> bool:
        return modifier in self.modifiers


class Kernel(NamedTuple):
    instructions: list[Instruction]
    labels: dict[str, int]  # the number of the instruction that each stands before
    shared_bytes: int
    constants: bytes  # bank 2, in which the compiler keeps numbers


def disassemble(cubin: bytes) -> dict[str, Kernel]:
    sections = {section.name: section for section in ELFFile(io.BytesIO(cubin)).iter_sections()}
    kernels = {}
    for name, text in re.findall(r"^\.text\.(\w+):$(.*?)(?=^//-----|\Z)", _listing(cubin), re.M | re.S):
        shared = sections.get(f".nv.shared.{name}")
        constants = sections.get(f".nv.constant2.{name}")
        kernels[name] = Kernel(*_parse(text), shared.data_size if shared else 0, constants.data() if constants else b"")
    return kernels


def _listing(cubin: bytes) -> str:
    (program,) = (file for file in metadata.files("nvidia-cuda-nvdisasm") or () if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [str(program.locate()), "--print-code", "--print-instruction-encoding", file.name]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _parse(text: str) -> tuple[list[Instruction], dict[str, int]]:
    instructions: list[Instruction] = []
    labels = {}
    for line in text.splitlines():
        if label := _LABEL.match(line):
            labels[f"`({label[1]})"] = len(instructions)
        elif match := _INSTRUCTION.match(line):
            guard, name, rest, encoding = match.groups()
            opcode, *modifiers = name.split(".")
            operands = tuple(re.findall(r"[^\s,]+", rest.replace(".reuse", "")))
            instructions.append(Instruction(guard, opcode, tuple(modifiers), operands, int(encoding, 16) >> 32))
    return instructions, labels
