"""The Zarr store through which an index is read. It puts Icechunk's errors into the user's terms."""

import pickle
from typing import Any

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from gpudecode.errors import Failure, InputError
from gpudecode.storage.icechunk.library import cause_of, icechunk, refuse_after_fork

# By words of Icechunk's messages, which have no other mark in version 1.1.
_ADVICE = {
    "checksum": "Its file has changed since it was indexed: run gpudecode index again",
    "fetching virtual reference": "If its file has moved, run gpudecode index on the new place",
    "authoriz": "Add its folder to allow=",
}


class ExplainingStore(WrapperStore[Any]):
    """An Icechunk store whose failed reads raise InputError, which names the chunk and the cause."""

    name = "the index"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickle.dumps(self._store), self.name)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        refuse_after_fork()
        try:
            return await super().get(key, prototype, byte_range)
        except icechunk.IcechunkError as error:
            cause = cause_of(error, {})
        advice = [text for word, text in _ADVICE.items() if word in cause]
        raise InputError(Failure(f"{self.name}/{key}", None, ". ".join([cause, *advice[:1]])))


def _unpickled(pickled_store: bytes, name: str) -> ExplainingStore:
    """Icechunk's store already needs its threads to be unpickled."""
    refuse_after_fork()
    store = ExplainingStore(pickle.loads(pickled_store))
    store.name = name
    return store
