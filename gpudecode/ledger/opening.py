"""Opens the ledger of an output, or says why the output cannot be used."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpudecode.errors import OutputError, UsageError
from gpudecode.ledger.format_v1 import ROOT
from gpudecode.ledger.ledger import Ledger
from gpudecode.ledger.lock import planner_lock
from gpudecode.ledger.upgrade import upgrade_in_memory
from gpudecode.request.conversion import Conversion
from gpudecode.request.request import OutputRequest, Request
from gpudecode.storage.icechunk import is_listing_of_repository, is_repository
from gpudecode.storage.store import LEDGER, Store

_FOREIGN = "has contents that gpudecode did not write"


def open_planned(request: OutputRequest) -> Ledger:
    """The ledger of an output that has a plan, without the lock: for workers and `status`."""
    store = Store(request.output, request.resources.output_storage)
    ledger = Ledger.load(store)
    if ledger is None and is_repository(store):
        raise _for_stores_only(store)
    if ledger is None or ledger.generation is None:
        state = "does not exist or is empty, so it has no plan" if store.children() == [] else "has no plan"
        raise UsageError(f"{store.name} {state}; make one with gpudecode plan or gpudecode run")
    return ledger


@contextmanager
def open_planned_locked(request: OutputRequest, notify: Callable[[str], None]) -> Iterator[Ledger]:
    """The ledger of an output that has a plan, under the planner's lock: for `drop` and `sort`."""
    store = open_planned(request).store  # so that no lock is left in a folder that is no output
    with planner_lock(store, notify) as check_lock:
        ledger = open_planned(request)
        upgrade_in_memory(ledger)
        ledger.check_lock = check_lock
        yield ledger


@contextmanager
def open_locked(request: Request, notify: Callable[[str], None]) -> Iterator[Ledger]:
    """The ledger of a new or existing output, under the planner's lock.

    To overwrite is to start from an empty ledger. Nothing is erased until there is something to write.
    """
    store = Store(request.output, request.resources.output_storage)
    has_contents = _has_contents(store)
    with planner_lock(store, notify) as check_lock:
        ledger = None if request.overwrite else Ledger.load(store)
        if ledger is None:
            if has_contents:
                _check_may_be_replaced(store, overwrite=request.overwrite)
            ledger = Ledger(store, request.conversion)
            ledger.must_erase = request.overwrite
        elif ledger.generation:
            check_same_options(ledger, request.conversion)
            upgrade_in_memory(ledger)
        ledger.conversion = request.conversion
        ledger.check_lock = check_lock
        yield ledger


def _has_contents(store: Store) -> bool:
    """Whether the output holds anything beside its ledger. Raises if it cannot be an output of gpudecode."""
    children = store.children()
    if children is None:
        raise refusal(store, "is a file, or lies below one")
    if is_listing_of_repository(children):
        raise _for_stores_only(store)
    has_contents = bool(set(children) - {LEDGER, "lost+found"})
    if has_contents and LEDGER not in children:
        raise refusal(store, _FOREIGN)
    return has_contents


def _check_may_be_replaced(store: Store, *, overwrite: bool) -> None:
    if not has_had_a_ledger(store):
        raise refusal(store, _FOREIGN)
    if not overwrite:
        raise OutputError(
            f"{store.name}/{ROOT} is missing. Restore it from a backup made since the output last changed, "
            "or start again with --overwrite"
        )


def has_had_a_ledger(store: Store) -> bool:
    """A lock alone proves nothing: a planner that died before it wrote anything leaves one."""
    return any(".json" in key for key, _ in store.sizes(LEDGER))


def check_same_options(ledger: Ledger, conversion: Conversion) -> None:
    differences = conversion.differences(ledger.conversion)
    if differences:
        raise UsageError(
            f"{ledger.store.name} was made with different options: {'; '.join(differences)}. "
            "Give the same ones, choose another output, or start again with --overwrite"
        )


def _for_stores_only(store: Store) -> UsageError:
    return UsageError(
        f"{store.name} is an index, and this command is for stores. gpudecode index updates it, and gpudecode inspect "
        "shows what it holds"
    )


def refusal(store: Store, reason: str) -> UsageError:
    return UsageError(f"{store.name} {reason}; choose another output, or remove it yourself")
