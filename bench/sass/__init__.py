"""An interpreter of SASS, the machine code of NVIDIA's GPUs, in NumPy.

NVIDIA does not document SASS, so the meaning of each instruction is inferred from what the compiler does with it.
The interpreter knows those that the kernels compile to, and stops at any other. It models no time, no cache and no
order of memory: tests/emulator looks for races.

disassembly.py             from a cubin to instructions
threads.py                 registers, and the operands that name them
integers.py, floats.py     arithmetic
memory.py, warps.py        loads and stores, and what the lanes of a warp tell each other
launch.py                  control flow, and the count of what is executed
device.py                  puts it under the back end's own host code
"""
