"""Holds the CUDA kernels against NumPy on random and damaged fields, in the emulator with every check on.

Usage, from the root of the checkout: python -m fuzz.cuda [SECONDS [FIRST SEED]]
"""

import random
import sys
import time

import numcodecs
import numpy as np

from gpudecode.backends.cuda import open_backend
from gpudecode.backends.cuda.backend import Chunk, CudaBackend
from gpudecode.backends.cuda.frames import Cut
from gpudecode.backends.cuda.quantities import Points, Quantity
from gpudecode.backends.numpy import NumpyBackend
from gpudecode.backends.parts import Parts
from gpudecode.backends.protocol import FieldSum, Packed
from tests.backends import cases
from tests.backends.conformance_of_parts import from_kept, scattered
from tests.emulator import emulated_cupy
from tests.support import packer


def fields_of(rng: random.Random, size: int, present: list[bool] | None) -> list[Packed]:
    """Fields of which many come close to the limits of the fast path."""
    level = rng.choice([8000, (1 << 24) - 1200, (1 << 24) - 900])
    lengths = rng.choice([32, cases.ragged(rng, size, (1, 2, 7, 31, 32, 33, 100, 1500))])
    groups = cases.noisy_groups(rng, cases.ragged(rng, size, (32,)), rng.sample(range(30), 2), rng.randint(0, 29))
    chosen = [
        *cases.assorted(rng, size)[:-1],
        packer.grouped(cases.weather(rng, size, level), lengths, rng.randrange(3), scaling=rng.choice(cases.SCALINGS)),
        packer.from_groups(groups, [level] * rng.randrange(3), -rng.getrandbits(rng.randint(1, 30))),
    ]
    fields = [(packer.masked(case, present) if present else case).packed for case in chosen]
    return [cases.mutated(rng, field) if rng.random() < 0.5 else field for field in fields]


def check(backend: CudaBackend, seed: int) -> None:
    rng = random.Random(seed)
    size = rng.choice([*cases.SIZES, rng.randint(1, 6000)])
    present = rng.choice([None, cases.mask(rng, size)])
    points = len(present) if present else size
    fields = fields_of(rng, size, present)

    expected, expected_faults = cases.decode(NumpyBackend(), fields, points)
    values, faults = cases.decode(backend, fields, points)
    assert faults == expected_faults
    sound = [index for index in range(len(fields)) if index not in faults]
    cases.assert_same_bits(values[sound], expected[sound])

    chosen = scattered(rng, points)
    kept = backend.keep([FieldSum([field]) for field in fields], points)
    assert kept.faults == faults
    values, _ = from_kept(backend, kept, Parts.of_points(points, chosen), len(fields))
    cases.assert_same_bits(values[sound], expected[sound][:, chosen])

    kept = backend.keep([FieldSum([field]) for field in fields], points, for_parts=False)
    values, _ = from_kept(backend, kept, Parts.whole(points), len(fields))
    cases.assert_same_bits(values[sound], expected[sound])

    index = rng.randrange(len(fields))
    chunk = Chunk([Quantity([FieldSum([fields[index]])])], [0])
    (frames,) = backend.compress([chunk], Points(points), Cut(1, (points,), (points,)))
    assert (frames is None) == (index in faults)
    if frames:
        cases.assert_same_bits(np.frombuffer(numcodecs.blosc.decompress(frames[0]), np.float32), expected[index])


def main(seconds: int = 60, first_seed: int = 0) -> None:
    deadline = time.monotonic() + seconds
    seed = first_seed
    with emulated_cupy(sanitize=True):
        backend = open_backend()
        while time.monotonic() < deadline:
            try:
                check(backend, seed)
            except AssertionError as error:
                error.add_note(f"seed {seed}")
                raise
            seed += 1
    print(f"{seed - first_seed} batches agree")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
