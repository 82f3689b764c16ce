"""Arrays that an output keeps a copy of, because its workers and its later updates may not have their file."""

import io
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

_VERSION = 1


class Attachment:
    """Some arrays, under a digest of what they were made from. A stored attachment is read when it is first used."""

    def __init__(self, name: str, content: bytes | None = None) -> None:
        self.name = name
        self.content = content  # an .npz file; None while it has not been read
        self.read: Callable[[], bytes] | None = None  # set by the ledger that has it

    @classmethod
    def of(cls, name: str, arrays: Mapping[str, Any]) -> "Attachment":
        file = io.BytesIO()
        np.savez(file, version=_VERSION, **arrays)
        return cls(name, file.getvalue())

    @cached_property
    def arrays(self) -> dict[str, NDArray[Any]]:
        with np.load(io.BytesIO(self.loaded())) as file:
            return dict(file)

    def loaded(self) -> bytes:
        if self.content is None:
            assert self.read, "a ledger connects the attachments that it names"
            self.content = self.read()
        return self.content

    def __reduce__(self) -> tuple[Any, ...]:
        return Attachment, (self.name, self.loaded())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Attachment) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)
