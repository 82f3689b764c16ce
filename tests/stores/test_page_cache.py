"""What becomes of a local object in the system's cache."""

import os

import pytest

from gpudecode.storage.store import Store


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system has no such call")
def test_only_large_objects_are_dropped_from_the_cache_and_a_refusal_does_no_harm(tmp_path, monkeypatch):
    dropped = []

    def refuse(descriptor, *advice):
        dropped.append(os.fstat(descriptor).st_size)
        raise OSError

    monkeypatch.setattr(os, "posix_fadvise", refuse)
    store = Store(str(tmp_path), {})
    for size in (1 << 20, 8 << 20):
        with store.draft(f"{size}") as draft:
            draft.file.write(bytes(size))
            assert draft.publish() == size
    assert dropped == [8 << 20]
