"""The ledger of an Icechunk index. The root is stored as commit metadata, so one commit changes index and ledger.

The ledger's other objects lie under `_gpudecode/`, beside Icechunk's folders. Blocks have deliveries and no shards.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from gpudecode.errors import OutputError, UsageError
from gpudecode.ledger import format_v3
from gpudecode.ledger.ledger import Ledger, ReplacedError
from gpudecode.ledger.lock import planner_lock
from gpudecode.ledger.manifest import Root
from gpudecode.ledger.opening import check_same_options, has_had_a_ledger, refusal
from gpudecode.ledger.reading import decode_text
from gpudecode.request.request import Request
from gpudecode.storage.icechunk import clear_unfinished_creation, is_repository
from gpudecode.storage.icechunk.access import check_writable
from gpudecode.storage.icechunk.repository import Repository
from gpudecode.storage.icechunk.transaction import Transaction
from gpudecode.storage.options import Options
from gpudecode.storage.store import Store

_MESSAGE = "gpudecode index"


class IndexLedger(Ledger):
    """One generation of the ledger of an index."""

    repository: Repository
    transaction: Transaction  # set by whoever changes the index, before `commit`

    @classmethod
    def load_from(cls, store: Store, repository: Repository) -> "IndexLedger | None":
        """The ledger that goes with the branch `main`, if gpudecode has committed there."""
        text = repository.last_noted(format_v3.COMMIT_KEY)
        if text is None:
            return None
        ledger = decode_text(store, "its last commit", str(text).encode(), partial(cls._from_root, store))
        ledger.repository = repository
        ledger._read_manifest(ledger.generation or "")
        return ledger

    def check_current(self) -> None:
        text = str(self.repository.last_noted(format_v3.COMMIT_KEY)).encode()
        if decode_text(self.store, "its last commit", text, format_v3.decode_root).generation != self.generation:
            raise ReplacedError(f"{self.store.name} has been updated meanwhile; run again")

    def write_root(self) -> None:
        self.check_ownership()
        root = Root(self.format_version, self.conversion.describe(), self.generation, documents={})
        self.transaction.commit(_MESSAGE, {format_v3.COMMIT_KEY: format_v3.encode_root(root).decode()})

    def write_seal(self) -> None:
        """An index needs no seal: its ledger cannot be restored separately from its references."""


def open_to_read(url: str, store: Store, options: Options) -> IndexLedger:
    """The ledger of the Icechunk repository in a store. Raises UsageError if the repository is not an index."""
    repository = Repository(url, options)
    ledger = IndexLedger.load_from(store, repository)
    if ledger is None and repository.has_commits() and has_had_a_ledger(store):
        raise _ledger_is_lost(store)
    if ledger is None:
        raise UsageError(f"{store.name} is an Icechunk repository that gpudecode index has not written to")
    return ledger


@contextmanager
def open_to_update(request: Request, notify: Callable[[str], None]) -> Iterator[IndexLedger]:
    """The ledger of a new or existing index, under the planner's lock. --overwrite starts from an empty ledger."""
    options = request.resources.output_storage
    store = Store(request.output, options)
    check_writable(request.output, options)
    if clear_unfinished_creation(store):
        Repository(request.output, options, create=True)
    elif is_repository(store):
        _check_is_ours(store, Repository(request.output, options), overwrite=request.overwrite)
    else:
        raise refusal(store, "is no index, and is not empty")

    with planner_lock(store, notify) as check_lock:
        repository = Repository(request.output, options)  # reopened under the lock, to see the latest commit
        ledger = None if request.overwrite else IndexLedger.load_from(store, repository)
        if ledger is None:
            ledger = IndexLedger(store, request.conversion)
            ledger.repository = repository
            ledger.must_erase = repository.has_commits()
        else:
            check_same_options(ledger, request.conversion)
        ledger.check_lock = check_lock
        yield ledger


def _check_is_ours(store: Store, repository: Repository, *, overwrite: bool) -> None:
    if repository.last_noted(format_v3.COMMIT_KEY) is not None or not repository.has_commits():
        return
    if not has_had_a_ledger(store):
        raise refusal(store, "is an Icechunk repository that gpudecode did not write")
    if not overwrite:
        raise _ledger_is_lost(store)


def _ledger_is_lost(store: Store) -> OutputError:
    return OutputError(
        f"{store.name}: the last commit of gpudecode has been expired. The values can still be read; to update the "
        "index or to use it as a source, make it again with gpudecode index --overwrite"
    )
