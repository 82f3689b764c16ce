"""Fuzzes the chunks and the configuration of the Zarr codec. Needs atheris.

Usage, from the root of the checkout: python -m fuzz.packed [SECONDS [FOLDER]]
The folder keeps the corpus and any findings.
"""

import base64
import json
import sys
import warnings
import zlib

import atheris
import numpy as np

from fuzz.running import fuzz

with atheris.instrument_imports(include=["gpudecode.packed", "gpudecode.grib.packing", "gpudecode.backends"]):
    from gpudecode.backends.choice import open_backend
    from gpudecode.backends.dispatch import decode_batch, find_faults, host_backend
    from gpudecode.packed.chunk import _as_packed, decode_chunk, split_chunk
    from gpudecode.packed.configuration import Configuration, PackedError

from tests.support import messages

SHAPE = (3, 4)
POINTS = 12


def check(data: bytes) -> None:
    """The input is a configuration in JSON, a newline, and a chunk."""
    text, _, chunk = data.partition(b"\n")
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        record = {"version": 1, "order": 0}
    try:
        configuration = Configuration.from_json(record)
        assert Configuration.from_json(configuration.to_json()["configuration"]) == configuration
        view = memoryview(chunk)
        field = _as_packed(view, split_chunk(view, POINTS), configuration, POINTS)
    except PackedError:
        return

    # The check that a packed store relies on must agree with the reference, and so must the codec.
    reference, _ = open_backend("numpy")
    faults = decode_batch(reference, [field], np.empty((1, POINTS), np.float32))
    assert find_faults(host_backend(), [field], POINTS) == faults
    try:
        assert decode_chunk(chunk, configuration, SHAPE).shape == SHAPE
    except PackedError:
        assert faults
    else:
        assert not faults


def seeds() -> list[bytes]:
    _, cases = messages.every_packing()
    bitmap = base64.b64encode(zlib.compress(cases[1].packed.bitmap)).decode()
    text = json.dumps({"version": 2, "order": 3, "bitmap": bitmap, "floor": -0.5}).encode() + b"\n"
    chunks = [messages.field(b"4", case)[1:] for case in cases]
    chunks += [messages.section(2, b"\x05") + messages.field(b"4", cases[1], indicator=254)[1:]]
    return [text + chunk for chunk in chunks]


def main(seconds: str = "600", folder: str = "build/fuzz-packed") -> None:
    warnings.simplefilter("ignore")
    fuzz(check, seeds(), seconds, folder, max_length=1024)


if __name__ == "__main__":
    main(*sys.argv[1:])
