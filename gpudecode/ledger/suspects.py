"""The note by which `status --verify` tells the next plan which objects it has found damaged.

A plan goes by sizes, and would not see such damage itself. It reads the noted objects, and trusts only what it finds.
"""

from contextlib import suppress

from gpudecode.errors import OutputError
from gpudecode.ledger import format_v1, format_v3
from gpudecode.ledger.reading import DamagedError, read_if_there
from gpudecode.storage.store import Store


def read_suspects(store: Store) -> set[str]:
    def decode(data: bytes) -> set[str]:
        return format_v3.decode_suspects(format_v1.decompress(data))

    try:
        return read_if_there(store, format_v3.SUSPECTS, decode) or set()
    except DamagedError:
        return set()


def note_suspects(store: Store, keys: set[str]) -> None:
    """Leave the note, if this user may write there."""
    with suppress(OutputError):
        store.write(format_v3.SUSPECTS, format_v1.compress(format_v3.encode_suspects(keys)))
