"""Empties an output for --overwrite. Only gpudecode's own objects are deleted; `storage/one_file.py` has the rule.

The ledger may be damaged, which is one reason to overwrite. So an object is known by its key, as every release has
spelled it.

| An object                                          | Is                                              |
|----------------------------------------------------|-------------------------------------------------|
| has a key that gpudecode writes                    | deleted                                         |
| has another key, or lies in another output         | left where it is                                |
| describes an array that another program has added  | a reason to refuse: it could not stay readable  |
"""

import json
import re
from collections.abc import Collection
from contextlib import suppress

from gpudecode.errors import GpudecodeError, UsageError
from gpudecode.grib.levels import AXIS_UNITS, SURFACE
from gpudecode.ledger.format_v1 import LOCK, ROOT
from gpudecode.ledger.format_v3 import SEAL, decode_root
from gpudecode.ledger.reading import read_if_there
from gpudecode.model.layout import HEIGHT
from gpudecode.storage.store import LEDGER, Store

_GROUP = rf"({'|'.join([SURFACE, HEIGHT, *AXIS_UNITS])})(_test)?(_\d+)?"
_OWN_KEY = re.compile(
    "|".join(
        [
            rf"{LEDGER}/(ledger\.json|lock|suspects\.json\.gz|(index|pages|blocks|receipts|held|attached|sorted|drafts)/.*)",
            SEAL,
            rf"({_GROUP}/([^/]+/)?)?zarr\.json",
            rf"{_GROUP}/[^/]+/c([/.]\d+)*",
            rf"{_GROUP}/\d+T\d+/part-\d+-(\d+|all)-\d+\.(parquet|arrow)",
        ]
    )
)
_OWN_METADATA = b'{"zarr_format": 3, "node_type": '  # other writers indent it, or order its keys otherwise


def is_own_key(key: str) -> bool:
    return _OWN_KEY.fullmatch(key) is not None


def objects_to_erase(store: Store) -> tuple[list[str], list[str]]:
    """The keys to delete, and the keys that are not ours. The root and the lock are in neither list."""
    keys = [key for key, _ in store.sizes() if key not in (ROOT, LOCK)]
    inner_outputs = tuple({key.partition(f"/{LEDGER}/")[0] + "/" for key in keys if f"/{LEDGER}/" in key})
    own = [key for key in keys if is_own_key(key) and not key.startswith(inner_outputs)]

    recorded = _recorded_documents(store)
    for key in own:
        if key.endswith("zarr.json") and key not in recorded and _is_by_another_writer(store.read(key) or b""):
            raise UsageError(
                f"{store.name} has {key}, which gpudecode did not write; choose another output, or move that away"
            )
    return own, sorted(set(keys).difference(own))


def _recorded_documents(store: Store) -> Collection[str]:
    with suppress(GpudecodeError):
        root = read_if_there(store, ROOT, decode_root)
        return root.documents if root else ()
    return ()


def _is_by_another_writer(metadata: bytes) -> bool:
    """Whether a `zarr.json` is sound, and yet not spelled as ours are."""
    try:
        return "zarr_format" in json.loads(metadata) and not metadata.startswith(_OWN_METADATA)
    except (ValueError, TypeError):
        return False
