"""Instructions by which the lanes of a warp tell each other something."""

import numpy as np

from bench.sass.disassembly import Instruction
from bench.sass.threads import LANES, WORD, Threads, UnknownCodeError

_REDUCTIONS = {("MIN",): (np.minimum, WORD), ("MAX",): (np.maximum, 0), ("SUM",): (np.add, 0)}


def shuffle(threads: Threads, instruction: Instruction) -> None:
    in_range, target, source, which, _ = instruction.operands
    everyone = threads.active
    lane = everyone % LANES
    number = threads.word(which).astype(np.intp) % LANES
    wanted = {"IDX": number, "UP": lane - number}[instruction.modifiers[0]]
    threads.active = everyone - lane + np.where(wanted >= 0, wanted, lane)
    values = threads.word(source)
    threads.active = everyone
    threads.set_word(target, values)
    threads.set_flag(in_range, wanted >= 0)


def vote(threads: Threads, instruction: Instruction) -> None:
    if instruction.modifiers != ("ANY",):
        raise UnknownCodeError("this kind of vote")
    ballot, verdict, condition = instruction.operands
    masks = threads.lane_masks(threads.active[threads.flag(condition)])[threads.active // LANES]
    threads.set_word(ballot, masks)
    threads.set_flag(verdict, masks != 0)


def reduce(threads: Threads, instruction: Instruction) -> None:
    join, neutral = _REDUCTIONS[instruction.modifiers]
    target, source = instruction.operands
    results = np.full(threads.count // LANES, neutral, np.uint64)
    join.at(results, threads.active // LANES, threads.word(source))
    threads.set_word(target, results[threads.active // LANES])


INSTRUCTIONS = {"SHFL": shuffle, "VOTE": vote, "VOTEU": vote, "REDUX": reduce}
