"""Opens the ledger of an output, or says why the output cannot be used."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpudecode.errors import OutputError, UsageError
from gpudecode.jobs.record.ledger import ROOT, Ledger
from gpudecode.jobs.record.lock import Check, planner_lock
from gpudecode.jobs.request.conversion import Conversion
from gpudecode.jobs.request.options import Resources
from gpudecode.storage.options import options_for
from gpudecode.storage.store import LEDGER, Store
from gpudecode.storage.urls import is_http, redact


def output_store(output: str, resources: Resources) -> Store:
    if is_http(output):
        raise UsageError(f"{redact(output)}: plain HTTP can only be read; write to a store such as s3:// or webdav://")
    return Store(output, options_for("output", resources.storage))


def open_planned(output: str, resources: Resources) -> Ledger:
    """For workers and `status`, which take no lock."""
    ledger = Ledger(output_store(output, resources)).load()
    if ledger.generation is None:
        raise UsageError(f"{ledger.store.name} has no plan; make one with gpudecode plan or gpudecode run")
    return ledger


@contextmanager
def open_locked(
    store: Store, conversion: Conversion, notify: Callable[[str], None], *, overwrite: bool
) -> Iterator[tuple[Ledger, Check]]:
    """To overwrite is to start from an empty ledger. Nothing is erased until there is something to write."""
    children = store.children()
    if children is None:
        raise _foreign(store, "is a file, or lies below one")
    has_contents = bool(set(children) - {LEDGER, "lost+found"})
    if has_contents and LEDGER not in children:
        raise _foreign(store)
    with planner_lock(store, notify) as check_lock:
        ledger = Ledger(store) if overwrite else Ledger(store).load()
        if has_contents and ledger.conversion is None:
            # A planner that died before it wrote anything has left a lock, which proves nothing.
            if not any(".json" in key for key, _ in store.sizes(LEDGER)):
                raise _foreign(store)
            if not overwrite:
                raise OutputError(f"{store.name}/{ROOT} is missing; restore it, or start again with --overwrite")
        if ledger.conversion and ledger.generation and (differences := conversion.differences(ledger.conversion)):
            raise UsageError(
                f"{store.name} was made with different options: {'; '.join(differences)}. "
                "Give the same ones, choose another output, or start again with --overwrite"
            )
        ledger.conversion = conversion
        ledger.must_erase |= overwrite
        yield ledger, check_lock


def _foreign(store: Store, what: str = "has contents that gpudecode did not write") -> UsageError:
    return UsageError(f"{store.name} {what}; choose another output, or remove it yourself")
